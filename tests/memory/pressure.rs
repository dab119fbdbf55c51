//! What a program can learn of how near the heap is to its limits.

use rseq_alloc::{pressure, stats};

use crate::support::probes::*;
use crate::support::stress::Stamped;

#[track_caller]
fn assert_pressure(truth: f64) {
    assert!((pressure() - truth).abs() < 0.04, "{} for {truth}\n{}", pressure(), stats());
}

#[test]
fn pressure_is_the_share_of_the_tighter_limit_that_is_in_use() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_SOFT_LIMIT", "none")], || {
        let (small, large) = (blocks(50 * MIB, 4096), Stamped::new(50 * MIB, 0).unwrap());
        assert_eq!(pressure(), 0.0);
        rseq_alloc::set_hard_limit_bytes(400 * MIB);
        assert_pressure(0.25);
        rseq_alloc::set_soft_limit_bytes(800 * MIB);
        assert_pressure(0.25);
        rseq_alloc::set_soft_limit_bytes(80 * MIB);
        assert_pressure(1.25);
        rseq_alloc::set_soft_limit_bytes(usize::MAX);
        drop(large);
        assert_pressure(0.125);
        drop(small);
        assert_pressure(0.0);
        rseq_alloc::set_hard_limit_bytes(0);
        assert!(pressure().is_finite());
    });
}

#[test]
fn each_refusal_by_the_hard_limit_is_counted_and_no_other_failure() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        assert!(Stamped::new(1 << 46, 0).is_none() && Stamped::new(1 << 60, 0).is_none());
        rseq_alloc::set_hard_limit_bytes(16 * MIB);
        assert!(Stamped::new(MIB, 0).is_some());
        assert_eq!(stats().hard_limit_refusals, 0);
        assert!([17 * MIB, 100 * MIB].iter().all(|&size| Stamped::new(size, 0).is_none()));
        std::iter::from_fn(|| Stamped::new(4096, 0)).for_each(std::mem::forget);
        assert!(stats().prometheus().to_string().contains("\nrseq_alloc_hard_limit_refusals_total 3\n"));
        assert_pressure(1.0);
    });
}

#[test]
fn an_absurd_request_fails_at_once_and_leaves_the_caches_and_free_pages_alone() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let _kept = blocks(16 * MIB, 4096);
        drop([64, 1024, 8192].map(|size| blocks(MIB, size)));
        let state = || (cached_bytes(), heap_bytes(), stats().fences);
        let before = state();
        assert!(before.0 > 0);
        // More than the address space, and then more than the hard limit.
        assert!([1 << 47, 1 << 55, 1 << 62].iter().all(|&size| Stamped::new(size, 0).is_none()));
        assert_eq!(state(), before);
        rseq_alloc::set_hard_limit_bytes(256 * MIB);
        assert!(Stamped::new(1 << 30, 0).is_none());
        assert_eq!(state(), before);
    });
}
