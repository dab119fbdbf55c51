//! Settings that a program fixes in its source.

mod support;

use rseq_alloc::{Mode, stats};
use support::in_child;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

rseq_alloc::settings! {
    MODE = "perthread",
    BACKEND = "hugepage",
    HUGE_PAGES = "never",
    HARD_LIMIT_BYTES = "2 GiB",
    MAX_TOTAL_THREAD_CACHE_BYTES = 1048576,
}

#[test]
fn they_apply_from_the_first_allocation() {
    let outcome = in_child(&[], || {
        let (mode, settings) = (stats().mode, stats().settings);
        assert_eq!((mode, settings.backend, settings.huge_pages), (Mode::PerThread, "hugepage", false));
        assert_eq!(
            (settings.hard_limit_bytes, settings.max_total_thread_cache_bytes),
            (Some(2 << 30), 1 << 20)
        );
    });
    outcome.assert_passed(&[]);
    assert_eq!(outcome.stderr, "");
}

#[test]
fn the_environment_overrides_them_one_by_one() {
    let overrides = [("RSEQ_ALLOC_MODE", "auto"), ("RSEQ_ALLOC_HARD_LIMIT", "none")];
    let outcome = in_child(&overrides, || {
        let (mode, settings) = (stats().mode, stats().settings);
        assert_eq!((mode, settings.hard_limit_bytes, settings.backend), (Mode::PerCpu, None, "hugepage"));
    });
    outcome.assert_passed(&overrides);
}
