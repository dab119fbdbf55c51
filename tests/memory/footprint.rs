//! Patterns of use that make allocators hold too much, or work too hard.

use std::alloc::{GlobalAlloc, Layout};
use std::thread;
use std::time::{Duration, Instant};

use rseq_alloc::{Mode, RseqAlloc, stats};
use testkit::Random;

use super::madvise;
use crate::support::probes::*;
use crate::support::resident_bytes;
use crate::support::stress::{Stamped, allowed_cpus, move_to};

#[test]
fn the_resident_size_falls_when_a_spike_is_freed_and_the_program_goes_quiet() {
    in_every_variant_at_once(&[], || {
        let before = resident_bytes();
        let spike = [64, 1024, 4096].map(|size| blocks(size.min(1024) * (64 << 10), size));
        assert!(resident_bytes() > before + 128 * MIB);
        drop(spike);
        eventually("the spike has gone", || resident_bytes() < before + 4 * MIB);
    });
}

#[test]
fn the_metadata_of_a_spike_is_released_after_it() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_HUGE_PAGES", "off")], || {
        drop(blocks(MIB, 4096));
        let (resident, metadata) = (resident_bytes(), stats().metadata_bytes);
        // Untouched, so that the records and the page map are all that is resident.
        let spike = RawBlocks::new(6 << 30, 300 << 10);
        let peak = (resident_bytes(), stats().metadata_bytes);
        drop(spike);
        assert!(peak.0 > resident + MIB && peak.1 > metadata + MIB, "{peak:?}");
        eventually("the records have gone", || stats().metadata_bytes < metadata + (peak.1 - metadata) / 4);
        eventually("their pages have gone", || resident_bytes() < resident + (peak.0 - resident) / 4);
    });
}

#[test]
fn steady_churn_has_almost_no_page_faults() {
    churn_steadily(|| None::<fn() -> usize>);
}

#[test]
#[ignore = "needs seccomp's notifications"]
fn steady_churn_makes_almost_no_madvise_calls() {
    churn_steadily(|| Some(madvise::count_calls().expect("the kernel refuses a listener")));
}

/// Bounds the page faults, and the calls of `madvise` if it is given a way to count them.
fn churn_steadily<Count: Fn() -> usize>(start_counting: impl Fn() -> Option<Count>) {
    // Huge pages would hide the faults.
    in_every_variant_at_once(&[("RSEQ_ALLOC_HUGE_PAGES", "off")], || {
        let calls = start_counting();
        let mut random = Random::new(1);
        let block = |random: &mut Random| Stamped::new(8 + 8 * random.below(512), 0).unwrap();
        let mut live: Vec<_> = (0..20_000).map(|_| block(&mut random)).collect();
        // For some rounds of upkeep, and at a pace that leaves the machine to others.
        let mut churn = |seconds| {
            let (start, mut operations) = (Instant::now(), 0);
            while operations < 200_000 || start.elapsed() < Duration::from_secs(seconds) {
                for _ in 0..2000 {
                    let index = random.below(live.len());
                    live[index] = block(&mut random);
                }
                operations += 2000;
                thread::sleep(Duration::from_millis(5));
            }
            start.elapsed().as_secs() as usize
        };
        churn(1);
        assert!(upkeep_thread_runs());
        let (calls_before, faults_before) = (calls.as_ref().map(|calls| calls()), page_faults());
        let (heap_before, seconds) = (heap_bytes(), churn(3));
        // The heap has ten thousand of the kernel's pages, and is still settling by a few of them.
        let new_pages = heap_bytes().saturating_sub(heap_before) / 4096;
        let repeated = (page_faults() - faults_before).saturating_sub(new_pages);
        assert!(repeated < 250 * seconds && new_pages < 2500, "{repeated} faults, {new_pages} new pages");
        if let Some((calls, before)) = calls.zip(calls_before) {
            assert!(before > 0 && calls() - before < 10 * seconds, "{before}, then {}", calls());
        }
    });
}

#[test]
fn the_caches_of_a_thread_that_visits_every_cpu_are_bounded_and_then_drained() {
    in_every_variant_at_once(&[], || {
        let _large_heap = blocks(20 * MIB, 4096);
        for cpu in allowed_cpus() {
            move_to(cpu);
            for size in [64, 512, 4096, 32 << 10].repeat(2) {
                drop(blocks(MIB, size));
            }
        }
        let bound = match rseq_alloc::mode() {
            // However many CPUs there are.
            Mode::PerCpu => 3 * MIB / 2 + 4 * MIB + heap_bytes() / 4,
            _ => 5 * MIB,
        };
        drop(blocks(4096, 64));
        assert!((1..=bound).contains(&cached_bytes()), "{}", stats());
        eventually("the caches are empty", || cached_bytes() + stats().transfer_cache_bytes == 0);
    });
}

#[test]
fn size_phases_that_alternate_reuse_each_others_pages() {
    in_every_variant_at_once(&[], || {
        for size in [512, 4096, 1 << 20, 2048, 64 << 10, 512] {
            let _phase = blocks(64 * MIB, size);
            assert!(heap_bytes() < 80 * MIB, "blocks of {size}: {}", stats());
        }
    });
}

#[test]
fn a_tiny_program_gets_no_huge_page() {
    in_every_variant_at_once(&[], || {
        let before = memory_figure("AnonHugePages:");
        let _live = [16, 256, 4096].map(|size| blocks(64 << 10, size));
        assert!(!stats().huge_pages_requested);
        assert!(memory_figure("AnonHugePages:") <= before);
    });
}

#[test]
fn with_sparse_survivors_the_resident_size_agrees_with_the_statistics() {
    in_every_variant_at_once(&[], || {
        let before = resident_bytes();
        let mut spike = blocks(128 * MIB, 4096);
        thin_out(&mut spike, 16);
        eventually("the gaps are released", || heap_bytes() < 20 * MIB);
        assert!(!stats().huge_pages_requested, "huge pages were broken");
        // Pages count as returned from just before the kernel takes them.
        eventually("the release has ended", || (resident_bytes() - before).abs_diff(heap_bytes()) < 4 * MIB);
    });
}

#[test]
fn threads_that_use_blocks_just_over_the_size_classes_seldom_wait_for_the_page_heap() {
    in_every_variant_at_once(&[], || {
        const THREADS: u64 = 8;
        const BLOCKS: u64 = 100_000;
        thread::scope(|scope| {
            for seed in 0..THREADS {
                scope.spawn(move || {
                    let mut random = Random::new(seed);
                    for stamp in 0..BLOCKS {
                        drop(Stamped::new((257 + random.below(768)) << 10, stamp).unwrap());
                    }
                });
            }
        });
        let lock = stats().page_heap_locks;
        assert!(lock.waits < THREADS * BLOCKS / 400, "{lock:?}");
    });
}

#[test]
fn a_buffer_that_grows_and_is_freed_again_and_again_stays_in_its_place() {
    in_every_variant_at_once(&[], || {
        for (factor, largest) in [(2.0, MIB), (1.5, 3 * MIB), (1.1, MIB / 4), (4.0, 6 * MIB)] {
            for _ in 0..300 {
                let mut layout = Layout::new::<u128>();
                // SAFETY: the block is resized and freed with its latest layout.
                unsafe {
                    let mut block = RseqAlloc.alloc(layout);
                    while layout.size() < largest {
                        let size = (layout.size() as f64 * factor) as usize;
                        block = RseqAlloc.realloc(block, layout, size);
                        layout = Layout::from_size_align(size, layout.align()).unwrap();
                    }
                    RseqAlloc.dealloc(block, layout);
                }
            }
            assert!(stats().mapped_bytes < 64 * MIB, "growing by {factor}: {}", stats());
        }
    });
}
