//! The memory that survivors strand in their spans is lent, goes back to the kernel, or is compacted away.

use std::time::{Duration, Instant};

use rseq_alloc::{Stats, detailed_stats, release_free_memory, stats};
use testkit::Random;

use crate::support::probes::*;
use crate::support::stress::Stamped;
use crate::support::{page_size, resident_bytes};

/// `bytes` in blocks of `size`, of which a random one in `one_in` survives.
fn survivors(bytes: usize, size: usize, one_in: usize) -> Vec<Stamped> {
    let (mut blocks, mut random) = (blocks(bytes, size), Random::new(size as u64));
    blocks.retain(|_| random.below(one_in) == 0);
    blocks.shrink_to_fit();
    blocks
}

/// What purging finds between survivors of one page each, if it would find `bytes` with small pages. With pages of
/// 64 KiB a span has only four of them, and each survivor lies in two.
fn purged_share_of(bytes: usize) -> usize {
    if page_size() < 64 << 10 { bytes } else { bytes / 8 }
}

fn stranded_and_resident(stats: &Stats) -> usize {
    stats.stranded_bytes() - stats.stranded_returned_bytes
}

#[test]
fn a_store_whose_values_change_size_stays_under_twice_its_live_data() {
    in_every_variant_at_once(&[], || {
        const LIVE: usize = 32 * MIB;
        let (mut values, mut live, mut random) = (Vec::new(), 0, Random::new(1));
        for usual in [56, 104, 168, 272, 440, 712, 1152, 1864, 712, 168] {
            for _ in 0..LIVE / usual {
                let size = usual + 8 * random.below(1 + usual / 64);
                while live + size > LIVE {
                    let (_, size): (Stamped, usize) = values.swap_remove(random.below(values.len()));
                    live -= size;
                }
                values.push((Stamped::new(size, random.bits()).unwrap(), size));
                live += size;
            }
            assert!(heap_bytes() < 2 * LIVE, "values of {usual}: {}", stats());
        }
        let detailed = detailed_stats();
        let lent = detailed.size_classes.iter().map(|class| class.lent_bytes).sum::<usize>();
        assert!(lent > LIVE / 4 && lent.abs_diff(detailed.summary.lent_bytes) < MIB, "{detailed}");
        drop(values);
        release_free_memory();
        assert!(stats().lent_bytes == 0 && heap_bytes() < MIB, "{}", stats());
    });
}

#[test]
fn a_heap_with_no_surplus_mixes_no_span() {
    in_every_variant_at_once(&[], || {
        let (mut values, mut random) = (Vec::new(), Random::new(2));
        for turn in 0..400_000 {
            values.push(Stamped::new(8 + 8 * random.below(128), 0).unwrap());
            if turn % 4 > 0 {
                values.swap_remove(random.below(values.len()));
            }
        }
        assert_eq!(stats().lent_bytes, 0);
    });
}

#[test]
fn holes_serve_other_sizes_at_the_hard_limit() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_HARD_LIMIT", "40M")], || {
        let _old = survivors(32 * MIB, 256, 20);
        let _new = blocks(24 * MIB, 400);
        assert_eq!(stats().hard_limit_refusals, 0);
    });
}

#[test]
fn a_purge_releases_the_empty_pages_between_survivors_and_they_serve_again() {
    in_every_variant_at_once(&[], || {
        // The share of the kernel's pages that a tenth of such blocks leaves empty, at least.
        let with_small_pages = [(1024, 0.6), (2048, 0.75), (4096, 0.85), (8192, 0.85), (20 << 10, 0.85)];
        // Blocks of 16 KiB and more are staggered, so each survivor holds two larger pages.
        let cases = if page_size() == 4096 { &with_small_pages[..] } else { &[(page_size(), 0.65)] };
        for &(size, empty) in cases {
            let before = resident_bytes();
            let kept = survivors(32 * MIB, size, 10);
            let released = release_free_memory();
            let (grown, after) = (resident_bytes() - before, stats());
            assert!(
                (grown as f64) < (1.0 - empty) * (32 * MIB) as f64 + MIB as f64,
                "{size}: {grown}\n{after}"
            );
            assert!(
                after.stranded_returned_bytes > 2 * MIB && released >= after.stranded_returned_bytes,
                "{after}"
            );
            // The upkeep thread may have had one span withheld.
            assert!(release_free_memory() <= 64 << 10);
            let again = blocks(32 * MIB, size);
            assert!(stats().stranded_returned_bytes < MIB, "{}", stats());
            drop((kept, again));
            release_free_memory();
        }
    });
}

#[test]
fn the_empty_pages_between_survivors_go_back_by_themselves() {
    in_every_variant_at_once(&[], || {
        let before = resident_bytes();
        let _kept = survivors(64 * MIB, page_size(), 10);
        // Each survivor holds a second page where those are large.
        let second_pages = if page_size() == 4096 { 0 } else { 7 * MIB };
        eventually("the pages have gone", || resident_bytes() < before + 14 * MIB + second_pages);
        assert!(stranded_and_resident(&stats()) < 6 * MIB + second_pages, "{}", stats());
    });
}

#[test]
fn a_program_that_runs_upkeep_itself_hears_of_those_pages() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_UPKEEP", "off")], || {
        let (_kept, released) = (survivors(64 * MIB, page_size(), 4), std::cell::Cell::new(0));
        eventually("upkeep has counted the pages", || {
            released.set(released.get() + rseq_alloc::upkeep());
            released.get() > purged_share_of(24 * MIB)
        });
    });
}

#[test]
fn above_the_soft_limit_they_go_back_even_from_a_dense_heap() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_SOFT_LIMIT", "32M")], || {
        let _dense = blocks(96 * MIB, 2048);
        let _kept = survivors(4 * MIB, page_size(), 4);
        eventually("the pages have gone", || stats().stranded_returned_bytes > purged_share_of(MIB));
    });
}

#[test]
fn upkeep_breaks_no_huge_page_for_a_few_empty_pages() {
    in_every_variant_at_once(&[], || {
        let _dense = blocks(96 * MIB, 2048);
        // Neither a small sparse class, nor a large one whose holes are nearly all shorter than a page.
        let _kept = [survivors(4 * MIB, page_size(), 4), survivors(32 * MIB, 64, 8)];
        wait_until_upkeep_sleeps();
        assert_eq!(stats().stranded_returned_bytes, 0);
    });
}

#[test]
fn a_job_that_comes_back_keeps_the_pages_between_its_survivors() {
    in_every_variant_at_once(&[], || {
        let _kept = survivors(32 * MIB, page_size(), 4);
        eventually("the first spike has gone", || {
            stats().stranded_returned_bytes > purged_share_of(16 * MIB)
        });
        drop(blocks(24 * MIB, page_size()));
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(4) {
            assert!(stats().stranded_returned_bytes < 2 * MIB, "{}", stats());
            std::thread::sleep(Duration::from_millis(100));
        }
    });
}
