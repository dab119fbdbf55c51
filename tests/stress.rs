//! Many threads under signals, migration, stealing and draining. The test's own bookkeeping uses the
//! system allocator, so every byte of the heap can be accounted for at the end.

mod support;

use std::time::Duration;

use rseq_alloc::Mode;
use support::{PER_CPU, in_child, in_every_variant, stress};

fn stress_and_account() {
    let in_use_before = rseq_alloc::stats().in_use_bytes;
    stress::run(8, |operations| {
        let (mut lent, mut purged, mut aborted) = (false, false, rseq_alloc::mode() != Mode::PerCpu);
        // Lending and purging come and go between two readings, so the run lasts until it has met both.
        while operations() < 6_000_000 || !(lent && purged && aborted) {
            assert!(operations() < 300_000_000, "lent: {lent}, purged: {purged}, aborted: {aborted}");
            std::thread::sleep(Duration::from_millis(20));
            let stats = rseq_alloc::stats();
            aborted |= stats.rseq_aborts > 0;
            (lent, purged) = (lent || stats.lent_bytes > 0, purged || stats.stranded_returned_bytes > 0);
        }
    });
    // What the upkeep thread has in hand during a release is left for the next one.
    let released = || (rseq_alloc::release_free_memory(), rseq_alloc::stats()).1;
    let mut stats = released();
    for _ in 0..20 {
        if stats.returned_bytes < stats.mapped_bytes {
            std::thread::sleep(Duration::from_millis(50));
            stats = released();
        }
    }
    println!(
        "{} aborts; leases moved {} times, with {} fences",
        stats.rseq_aborts, stats.lease_moves, stats.fences
    );
    // As the C heap it also holds what libc keeps for threads.
    if !cfg!(feature = "malloc") {
        assert_eq!(
            (stats.in_use_bytes, stats.returned_bytes),
            (in_use_before, stats.mapped_bytes),
            "{stats}"
        );
    }
    assert!(stats.in_use_bytes <= in_use_before + (64 << 10), "{stats}");
}

#[test]
fn no_block_is_issued_twice_or_lost() {
    in_every_variant(&[], stress_and_account);
}

#[test]
fn no_block_is_issued_twice_or_lost_when_the_allocator_registers_rseq_itself() {
    let settings = [PER_CPU, ("GLIBC_TUNABLES", "glibc.pthread.rseq=0")];
    let outcome = in_child(&settings, || {
        assert_eq!(rseq_alloc::mode(), Mode::PerCpu);
        stress_and_account();
        drop(stress::Stamped::new(64, 0));
        assert!(rseq_alloc::stats().per_cpu_cache_bytes > 0);
    });
    outcome.assert_passed(&settings);
}
