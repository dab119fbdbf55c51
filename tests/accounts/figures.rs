//! Whom a block is charged to, and how near the truth the sums are.

use std::panic::catch_unwind;
use std::thread;

use rseq_alloc::{thread_allocated_bytes, thread_freed_bytes};
use testkit::Random;

use crate::support::stress::any_size;
use crate::*;

fn usable(block: &[u8]) -> usize {
    // SAFETY: the block is live.
    unsafe { rseq_alloc::usable_size(block.as_ptr()) }
}

/// How far an estimate is from the truth, in the standard errors that the docs state.
fn errors(estimate: usize, truth: usize) -> f64 {
    (estimate as f64 - truth as f64) / ((16 * KIB * truth) as f64).sqrt()
}

#[test]
fn blocks_over_eight_kib_count_exactly_and_any_thread_frees_them_for_their_owner() {
    in_both_modes(|| {
        let (owner, other) = (Account::new("owner"), Account::new("other"));
        let mut blocks = Vec::with_capacity(8);
        within(&owner, || {
            blocks.extend([8 * KIB + 1, 20_000, 100_000, 300_000, 40 * MIB].map(block));
            blocks.push(black_box(vec![0; 50_000]));
        });
        let truth = blocks.iter().map(|block| usable(block)).sum();
        assert_eq!(owner.live_bytes(), truth);
        thread::scope(|scope| _ = scope.spawn(|| within(&other, || drop(blocks))));
        assert_eq!((owner.live_bytes(), owner.peak_bytes()), (0, truth));
        assert_eq!((other.live_bytes(), other.peak_bytes()), (0, 0));
    });
}

#[test]
fn small_blocks_count_without_bias_and_within_the_stated_error() {
    const TRIALS: usize = 200;
    in_both_modes(|| {
        let mut random = Random::new(1);
        for (least, most) in [(64, 64), (16, 2000), (8192, 8192), (100, 7000)] {
            let trial = |_| {
                let (account, mut kept) = (Account::new("tenant"), Vec::with_capacity(8192));
                let mut truth = 0;
                // Most blocks die young, which leaves the survivors as random a sample as there can be.
                within(&account, || {
                    while truth < MIB / 4 {
                        let block = block(least + random.below(most - least + 1));
                        if random.below(8) == 0 {
                            truth += usable(&block);
                            kept.push(block);
                        }
                    }
                });
                let error = errors(account.live_bytes(), truth);
                drop(kept);
                assert_eq!(account.live_bytes(), 0);
                error
            };
            let found: Vec<f64> = (0..TRIALS).map(trial).collect();
            let mean = found.iter().sum::<f64>() / TRIALS as f64;
            let spread = (found.iter().map(|error| error * error).sum::<f64>() / TRIALS as f64).sqrt();
            // Each bound is five standard errors of its own figure away.
            assert!(mean.abs() < 0.36 && spread < 1.25, "{least} to {most}: {mean}, {spread}");
        }
    });
}

#[test]
fn tenants_that_take_turns_in_a_fixed_rhythm_are_told_apart() {
    in_both_modes(|| {
        let tenants = [(Account::new("small"), 1), (Account::new("large"), 15)];
        let mut kept = Vec::with_capacity(16 * 8192);
        // Each round is as long as the mean gap between samples.
        for (account, count) in tenants.iter().cycle().take(2 * 8192) {
            within(account, || kept.extend((0..*count).map(|_| block(KIB))));
        }
        for (account, count) in &tenants {
            assert!(errors(account.live_bytes(), count * 8 * MIB).abs() < 5.0, "{account:?}");
        }
    });
}

#[test]
fn threads_that_each_allocate_little_are_counted_in_full() {
    in_both_modes(|| {
        let account = Account::new("brief");
        let work = || within(&account, || (0..4).for_each(|_| std::mem::forget(block(KIB))));
        (0..3000).for_each(|_| thread::scope(|scope| _ = scope.spawn(work)));
        assert!(errors(account.live_bytes(), 3000 * 4 * KIB).abs() < 5.0, "{account:?}");
    });
}

#[test]
fn a_block_goes_to_the_account_that_grows_it() {
    in_both_modes(|| {
        let tenants = [Account::new("maker"), Account::new("grower")];
        let mut pooled = within(&tenants[1], || block(100));
        for (turn, size) in
            [10_000, 20_000, 300_000, MIB, 2 * MIB, 40 * MIB, 80 * MIB].into_iter().enumerate()
        {
            let (grower, last) = (&tenants[turn % 2], &tenants[1 - turn % 2]);
            // If the first block is a sample, it stands for more than the first size.
            let peak = last.peak_bytes();
            within(grower, || pooled.reserve_exact(size));
            assert_eq!((grower.live_bytes(), last.live_bytes()), (usable(&pooled), 0), "{size}");
            assert_eq!(last.peak_bytes(), peak, "{size}");
        }
        assert!(within(&tenants[1], || pooled.try_reserve_exact(1 << 60)).is_err());
        assert_eq!(tenants.each_ref().map(Account::live_bytes), [usable(&pooled), 0]);
        drop(pooled);
        assert_eq!(tenants.each_ref().map(Account::live_bytes), [0, 0]);
    });
}

#[test]
fn a_block_over_eight_kib_keeps_its_owner_if_it_shrinks_or_is_grown_in_no_account() {
    in_both_modes(|| {
        let (owner, other) = (Account::new("owner"), Account::new("other"));
        let mut block = within(&owner, || block(10_000));
        for size in [10_001, 20_000, MIB, 40 * MIB, 80 * MIB, 300_000, 100, 5000, 2 * MIB] {
            block.reserve_exact(size);
            within(&other, || block.shrink_to(size));
            assert_eq!((owner.live_bytes(), other.peak_bytes()), (usable(&block), 0), "{size}");
        }
        drop(block);
        assert_eq!(owner.live_bytes(), 0);
    });
}

#[test]
fn a_large_block_with_no_owner_gets_one_by_growing_and_none_by_shrinking() {
    in_both_modes(|| {
        for mut shared in [40_000, MIB, 40 * MIB].map(block) {
            let query = Account::new("query");
            within(&query, || shared.shrink_to(shared.capacity() / 2));
            assert_eq!(query.peak_bytes(), 0);
            let before = thread_allocated_bytes();
            within(&query, || shared.reserve_exact(4 * shared.capacity()));
            let allocated = (thread_allocated_bytes() - before) as usize;
            assert_eq!([query.peak_bytes(), allocated], [usable(&shared); 2]);
        }
    });
}

#[test]
#[cfg(feature = "malloc")]
fn rallocx_gives_a_block_to_the_account_that_grows_it_with_any_flags() {
    unsafe extern "C" {
        safe fn mallocx(size: usize, flags: i32) -> *mut u8;
        fn rallocx(block: *mut u8, size: usize, flags: i32) -> *mut u8;
        fn dallocx(block: *mut u8, flags: i32);
    }
    const ZERO: i32 = 0x40;
    in_both_modes(|| {
        for flags in [0, ZERO, 12, 16 | ZERO] {
            let (owner, other) = (Account::new("owner"), Account::new("other"));
            let block = within(&owner, || mallocx(MIB, flags));
            // SAFETY: the block is live, and is this test's.
            let block = within(&other, || unsafe { rallocx(block, 2 * MIB, flags) });
            assert_eq!((owner.live_bytes(), other.live_bytes()), (0, 2 * MIB), "{flags}");
            // SAFETY: as above.
            let block = within(&owner, || unsafe { rallocx(block, MIB / 2, flags) });
            assert_eq!((owner.live_bytes(), other.live_bytes()), (0, MIB / 2), "{flags}");
            // SAFETY: as above.
            unsafe { dallocx(block, flags) };
            assert_eq!(other.live_bytes(), 0);
        }
    });
}

#[test]
fn a_resized_small_block_counts_once_for_the_account_that_resized_it_or_else_for_its_owner() {
    in_both_modes(|| {
        let (owner, other) = (Account::new("owner"), Account::new("other"));
        let mut blocks = blocks_in(&owner, 100_000, 128);
        let estimate = owner.live_bytes();
        blocks.iter_mut().for_each(|block| block.reserve_exact(512));
        assert_eq!(owner.live_bytes(), 4 * estimate);
        within(&other, || blocks.iter_mut().for_each(|block| block.reserve_exact(KIB)));
        assert!(errors(other.live_bytes(), 100_000 * KIB).abs() < 5.0, "{other:?}");
        assert_eq!(owner.live_bytes(), 0);
        drop(blocks);
        assert_eq!(other.live_bytes(), 0);
    });
}

#[test]
fn entering_nests_and_a_panic_leaves_the_account() {
    in_both_modes(|| {
        std::panic::set_hook(Box::new(|_| {}));
        let (outer, inner) = (Account::new("outer"), Account::new("inner"));
        let _blocks = within(&outer, || {
            let first = within(&inner, || block(MIB));
            assert!(catch_unwind(|| within(&inner, || panic!())).is_err());
            [first, block(2 * MIB)]
        });
        let _outside = block(4 * MIB);
        assert_eq!((inner.live_bytes(), outer.live_bytes()), (MIB, 2 * MIB));
    });
}

#[test]
fn a_limit_is_reported_and_never_makes_an_allocation_fail() {
    in_both_modes(|| {
        let account = Account::new("tenant");
        account.set_limit(MIB);
        let _first = within(&account, || block(MIB));
        assert!(!account.is_over_limit());
        let second = within(&account, || block(50 * MIB));
        assert!(account.is_over_limit());
        drop(second);
        assert!(!account.is_over_limit());
        account.set_limit(MIB - 1);
        assert!(account.is_over_limit());
    });
}

#[test]
fn each_threads_counts_are_exact() {
    let work = |seed| {
        let (account, mut random) = (Account::new("tenant"), Random::new(seed));
        let mut slots: [Vec<u8>; 64] = std::array::from_fn(|_| block(8));
        let mut truth = (thread_allocated_bytes(), thread_freed_bytes());
        for _ in 0..100_000 {
            let _entered = (random.below(2) == 0).then(|| account.enter());
            let (slot, size) = (&mut slots[random.below(64)], any_size(&mut random));
            let before = (slot.as_ptr(), usable(slot));
            match random.below(4) {
                0 => *slot = block(size),
                1 => *slot = black_box(vec![0; size]),
                _ => {
                    slot.clear();
                    slot.reserve_exact(size);
                    slot.shrink_to(size);
                }
            }
            if before != (slot.as_ptr(), usable(slot)) {
                truth = (truth.0 + usable(slot) as u64, truth.1 + before.1 as u64);
            }
            assert_eq!((thread_allocated_bytes(), thread_freed_bytes()), truth);
        }
    };
    in_both_modes(|| thread::scope(|scope| (0..2).for_each(|seed| _ = scope.spawn(move || work(seed)))));
}

#[test]
fn room_that_is_reserved_and_barely_used_passes_limits_without_ending_the_process() {
    in_both_modes(|| {
        rseq_alloc::set_soft_limit_bytes(256 * MIB);
        let search = Account::new("search");
        search.set_limit(64 * MIB);
        let mut hits = within(&search, || block(50_000_000 * 16));
        hits.push(1);
        assert!(search.is_over_limit() && crate::support::resident_bytes() < 64 * MIB);
    });
}
