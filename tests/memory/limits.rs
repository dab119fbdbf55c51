//! The soft and the hard limit. There is no upkeep thread here, so the limits alone do the work.

use rseq_alloc::stats;

use crate::probes::*;
use crate::support::resident_bytes;
use crate::support::stress::Stamped;

fn heeds_a_soft_limit_of_16_mib() {
    let before = resident_bytes();
    // Allocation goes on above the limit.
    drop(blocks(64 * MIB, 4096));
    assert!(heap_bytes() <= 16 * MIB || stats().free_bytes < 2 * MIB, "{}", stats());
    assert!(resident_bytes() < before + heap_bytes() + 4 * MIB);
}

#[test]
fn a_soft_limit_from_the_environment_makes_frees_release_at_once() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_SOFT_LIMIT", "16M")], heeds_a_soft_limit_of_16_mib);
}

#[test]
fn a_soft_limit_from_a_call_applies_to_what_is_free_already_and_can_be_lifted() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        drop(blocks(30 * MIB, 4096));
        assert!(heap_bytes() >= 30 * MIB);
        rseq_alloc::set_soft_limit_bytes(16 * MIB);
        assert!(heap_bytes() <= 18 * MIB, "{}", stats());
        heeds_a_soft_limit_of_16_mib();
        rseq_alloc::set_soft_limit_bytes(usize::MAX);
        drop(blocks(30 * MIB, 4096));
        assert!(heap_bytes() >= 30 * MIB);
    });
}

#[test]
fn a_heap_that_grows_past_its_soft_limit_takes_back_what_the_caches_hold() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_SOFT_LIMIT", "66M")], || {
        for size in [4096, 4096, MIB, 2048, 2048, 64 << 10] {
            let _phase = blocks(64 * MIB, size);
            assert!(heap_bytes() <= 70 * MIB, "blocks of {size}: {}", stats());
        }
    });
}

fn heeds_a_hard_limit_of_48_mib() {
    // Each size finds the memory that the one before has left in the caches.
    for size in [4096, MIB, 32 << 10, 11 * MIB, 2048] {
        let mut live = Vec::with_capacity(48 * MIB / size + 1);
        live.extend(std::iter::from_fn(|| Stamped::new(size, 7)).take(live.capacity()));
        assert!((42 * MIB..=48 * MIB).contains(&(live.len() * size)), "{} of {size}", live.len());
        assert!(heap_bytes() <= 48 * MIB, "{}", stats());
    }
    assert!(Stamped::new(2 << 30, 0).is_none());
}

#[test]
fn a_hard_limit_from_the_environment_gives_null_and_the_heap_recovers() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_HARD_LIMIT", "48 MiB")], heeds_a_hard_limit_of_48_mib);
}

#[test]
fn a_hard_limit_from_a_call_spares_live_blocks_and_can_be_lifted() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let live = blocks(64 * MIB, 4096);
        rseq_alloc::set_hard_limit_bytes(48 * MIB);
        assert!(Stamped::new(MIB, 0).is_none());
        drop(live);
        heeds_a_hard_limit_of_48_mib();
        rseq_alloc::set_hard_limit_bytes(usize::MAX);
        assert!(Stamped::new(64 * MIB, 0).is_some());
    });
}
