//! A build that forwards to the system allocator says so when it is given a limit.

#![cfg(forwarding)]

mod support;

use support::in_child;

#[test]
fn a_limit_gives_one_line_however_it_is_set() {
    for (settings, lines) in [
        (&[][..], 0),
        (
            &[
                ("RSEQ_ALLOC_SOFT_LIMIT", "none"),
                ("RSEQ_ALLOC_HARD_LIMIT", ""),
                ("RSEQ_ALLOC_KEEP_FREE", "1"),
            ],
            0,
        ),
        (&[("RSEQ_ALLOC_SOFT_LIMIT", "70%")], 1),
        (&[("BY_CALL", "1")], 1),
        (&[("RSEQ_ALLOC_HARD_LIMIT_BYTES", "1g"), ("BY_CALL", "1")], 1),
    ] {
        let outcome = in_child(settings, || {
            rseq_alloc::set_hard_limit_bytes(if std::env::var_os("BY_CALL").is_some() {
                1 << 30
            } else {
                usize::MAX
            });
        });
        outcome.assert_passed(settings);
        assert_eq!(outcome.stderr.matches("limits have no effect").count(), lines, "{settings:?}");
    }
}
