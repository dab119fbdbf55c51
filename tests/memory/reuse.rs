//! Loops over large blocks reuse their pages, so the heap stays near the live size.

use std::thread;

use testkit::Random;

use super::block::{Block, KIB};
use super::madvise;
use crate::support::probes::*;

/// The bound, with room for the test's own blocks.
fn bound_for(live: usize) -> usize {
    live + live / 2 + 9 * MIB
}

#[test]
fn one_block_that_is_made_and_freed_in_a_loop_takes_the_room_of_one() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        for size in [20 * MIB, 33 * MIB, 64 * MIB] {
            for (align, zeroed) in [(8, true), (2 * MIB, false), (2 * MIB, true), (8 * MIB, false)] {
                for _ in 0..10 {
                    let mut block = Block::aligned(size, align, zeroed);
                    block.bytes()[size / 2] = 1;
                    assert!(heap_bytes() <= bound_for(size), "{size}, {align}\n{}", rseq_alloc::stats());
                    block.free();
                }
            }
        }
    });
}

#[test]
fn phases_of_small_and_of_very_large_blocks_never_come_to_hold_both() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_BACKEND", "legacy")], || {
        for _ in 0..20 {
            for size in [MIB, 96 * MIB] {
                let _phase = RawBlocks::new(96 * MIB, size);
                assert!(heap_bytes() <= (96 + 12 + 9) * MIB, "{size}\n{}", rseq_alloc::stats());
            }
        }
    });
}

#[test]
fn appending_by_copy_stays_within_the_bound() {
    for piece in ["70000", "100000", "130000"] {
        in_every_variant_at_once(&[NO_UPKEEP, ("PIECE", piece)], || {
            let piece: usize = std::env::var("PIECE").unwrap().parse().unwrap();
            let mut text = Block::new(piece);
            for length in (2 * piece..40 * MIB).step_by(piece) {
                let longer = Block::new(length);
                assert!(heap_bytes() <= bound_for(2 * length), "{length}\n{}", rseq_alloc::stats());
                std::mem::replace(&mut text, longer).free();
            }
        });
    }
}

#[test]
fn threads_that_replace_buffers_of_many_sizes_stay_near_the_live_size() {
    in_every_variant_at_once(&[], || {
        let replace = |seed| {
            let (mut random, mut buffers) = (Random::new(seed), [(); 40].map(|()| Block::new(1)));
            let step = |_| {
                let (index, least) = (random.below(40), (64 * KIB) << random.below(6));
                buffers[index].free();
                buffers[index] = Block::new(least + random.below(least));
                heap_bytes()
            };
            (0..3000).map(step).max().unwrap()
        };
        // About 75 MiB is live on average, and half as much again at times.
        let peaks = thread::scope(|scope| {
            [1, 2].map(|seed| scope.spawn(move || replace(seed))).map(|one| one.join())
        });
        assert!(peaks.iter().all(|peak| *peak.as_ref().unwrap() < 220 * MIB), "{peaks:?}");
    });
}

#[test]
fn blocks_that_are_aligned_to_their_size_fill_each_others_holes() {
    for size in ["16384", "65536", "524288"] {
        in_every_variant_at_once(&[("SIZE", size)], || {
            let (size, mut random) = (std::env::var("SIZE").unwrap().parse().unwrap(), Random::new(1));
            let mut slabs: Vec<_> =
                (0..128 * MIB / size).map(|_| Block::aligned(size, size, false)).collect();
            for _ in 0..3 * slabs.len() {
                let index = random.below(slabs.len());
                slabs[index].free();
                slabs[index] = Block::aligned(size, size, false);
            }
            assert!(heap_bytes() < 140 * MIB, "{}", rseq_alloc::stats());
        });
    }
}

#[test]
#[ignore = "needs seccomp's notifications"]
fn a_page_aligned_buffer_is_reused_without_system_calls() {
    in_every_variant_at_once(&[], || {
        let calls = madvise::count_calls().expect("the kernel refuses a listener");
        for size in [300 * KIB, 512 * KIB, 3 * MIB] {
            let reuse = |times| (0..times).for_each(|_| Block::aligned(size, 4096, false).free());
            reuse(100);
            let before = calls();
            reuse(2000);
            assert!(calls() - before < 100, "{} calls for {size}", calls() - before);
        }
    });
}

#[test]
#[ignore = "needs seccomp's notifications"]
fn a_buffer_that_grows_or_shrinks_is_reused_without_system_calls() {
    in_every_variant_at_once(&[], || {
        let calls = madvise::count_calls().expect("the kernel refuses a listener");
        let doubling = [4, 8, 16, 32, 64, 128, 256, 512, 1024];
        let lives: [&[usize]; 6] =
            [&doubling, &[300, 1024], &[2048, 100], &[3000, 2100], &[4096, 1024], &[600, 5000, 300]];
        for sizes in lives {
            let resize = |block: Block, size: &usize| block.resized(size * KIB);
            let live = || sizes[1..].iter().fold(Block::new(sizes[0] * KIB), resize).free();
            (0..100).for_each(|_| live());
            let before = calls();
            (0..1000).for_each(|_| live());
            assert!(calls() - before < 100, "{} calls for {sizes:?} KiB", calls() - before);
        }
    });
}
