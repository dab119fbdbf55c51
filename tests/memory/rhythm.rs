//! The rule for giving memory back: what demand comes back for stays, and the rest goes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rseq_alloc::stats;
use testkit::Random;

use crate::support::probes::*;
use crate::support::stress::{Stamped, allowed_cpus, move_to};
use crate::support::{excess_of_pages, page_size, resident_bytes};

/// Huge pages would hide the faults.
const SMALL_PAGES: (&str, &str) = ("RSEQ_ALLOC_HUGE_PAGES", "off");

#[test]
fn a_job_that_recurs_has_no_page_faults_from_its_third_run() {
    in_every_variant_at_once(&[SMALL_PAGES], || {
        let faults = [(); 4].map(|()| {
            let before = page_faults();
            let buffers = [MIB; 12].into_iter().chain([30 * MIB]).map(|size| RawBlocks::new(size, size));
            let job = (blocks(30 * MIB, 2048), buffers.inspect(RawBlocks::touch).collect::<Vec<_>>());
            let faults = page_faults() - before;
            drop(job);
            thread::sleep(Duration::from_millis(1100));
            faults
        });
        let [first, _, third, fourth] = faults.map(|count| count * page_size() / 4096);
        assert!(first > 18_000 && third.max(fourth) < 1500, "{faults:?}");
    });
}

#[test]
fn a_worker_with_one_thread_holds_little_while_it_waits() {
    in_every_variant_at_once(&[], || {
        in_forked_child(|| {
            let before = resident_bytes();
            for _ in 0..3 {
                thread::sleep(Duration::from_millis(600));
                drop(blocks(60 * MIB, 4096));
            }
            assert!(resident_bytes() < before + 16 * MIB, "{}", stats());
        });
    });
}

#[test]
fn the_kernel_can_take_what_a_batch_with_one_thread_keeps_beyond_64_mib() {
    in_every_variant_at_once(&[], || {
        in_forked_child(|| {
            let held = || resident_bytes() - memory_figure("LazyFree:");
            let before = held();
            (0..3).for_each(|_| drop(blocks(160 * MIB, 4096)));
            assert!(held() < before + 80 * MIB, "{}", stats());
        });
    });
}

#[test]
fn a_job_that_repeats_on_two_threads_stops_faulting() {
    in_every_variant_at_once(&[SMALL_PAGES], || {
        let half = || {
            let buffers = [3 * MIB, MIB, 300 << 10].map(|size| RawBlocks::new(3 * MIB, size));
            buffers.iter().for_each(RawBlocks::touch);
            drop((blocks(6 * MIB, 512), buffers));
        };
        let is_quiet = |_| {
            let before = page_faults();
            thread::scope(|scope| (scope.spawn(half), half()).1);
            page_faults() - before < 20
        };
        eventually("five repeats in a row have hardly a fault", || (0..5).all(is_quiet));
    });
}

#[test]
fn a_process_with_one_thread_gives_a_spike_back_as_it_frees_it_in_any_order() {
    in_every_variant_at_once(&[], || {
        for shuffled in [false, true] {
            in_forked_child(|| {
                let (before, mut random) = (resident_bytes(), Random::new(1));
                let mut spike: Vec<_> =
                    (0..80_000).map(|stamp| Stamped::new(8 + 8 * random.below(512), stamp)).collect();
                if shuffled {
                    (1..spike.len()).for_each(|index| spike.swap(index, random.below(index)));
                }
                drop(spike);
                assert!(resident_bytes() < before + 14 * MIB + excess_of_pages(256), "{}", stats());
                assert_eq!((thread_count(), stats().upkeep_thread_running), (1, false));
            });
        }
    });
}

#[test]
fn a_forked_daemon_gives_back_what_it_frees_of_its_parents_data() {
    in_every_variant_at_once(&[], || {
        let (_kept, small, large) =
            (blocks(128 * MIB, 4096), blocks(40 * MIB, 4096), RawBlocks::new(40 * MIB, 40 * MIB));
        large.touch();
        in_forked_child(|| {
            let before = resident_bytes();
            drop((small, large));
            eventually("the part has gone", || {
                drop(blocks(64 << 10, 104));
                // Free pages up to a sixteenth of those in use may stay in their huge pages.
                resident_bytes() < before - (80 - 128 / 16 - 2) * MIB
            });
            assert_eq!(thread_count(), 1);
        });
    });
}

#[test]
fn a_few_frees_while_upkeep_sleeps_do_not_pin_their_spans() {
    in_every_variant_at_once(&[], || {
        let _large_heap = blocks(20 * MIB, 4096);
        let mut survivors = blocks(16 * MIB, 128);
        let mut index = 0..;
        survivors.retain(|_| index.next().unwrap() % 256 == 0);
        // Room for them all in the cache, so that no free of theirs would miss.
        (0..20).for_each(|_| drop(blocks(128 << 10, 128)));
        wait_until_upkeep_sleeps();
        assert!(heap_bytes() > 35 * MIB);
        drop(survivors);
        eventually("their spans have gone", || heap_bytes() < 26 * MIB);
    });
}

#[test]
fn under_steady_load_no_fence_reaches_a_busy_cpu() {
    crate::support::in_every_variant(&[], || {
        let (cpus, stop) = (allowed_cpus(), &AtomicBool::new(false));
        let _large_heap = blocks(20 * MIB, 4096);
        // This thread's own cache would go idle.
        rseq_alloc::release_thread_memory();
        thread::scope(|scope| {
            for &cpu in cpus.iter().take(2) {
                scope.spawn(move || {
                    move_to(cpu);
                    while !stop.load(Ordering::Relaxed) {
                        drop([64, 1024, 32 << 10].map(|size| blocks(256 << 10, size)));
                        thread::sleep(Duration::from_millis(1));
                    }
                });
            }
            // A worker that the machine starves for half a second is rightly taken for idle.
            let (start, mut quiet_since) = (Instant::now(), (stats().fences, Instant::now()));
            while quiet_since.1.elapsed() < Duration::from_millis(2500)
                && start.elapsed() < Duration::from_secs(60)
            {
                thread::sleep(Duration::from_millis(100));
                if stats().fences != quiet_since.0 {
                    quiet_since = (stats().fences, Instant::now());
                }
            }
            stop.store(true, Ordering::Relaxed);
            assert!(
                upkeep_thread_runs() && quiet_since.1.elapsed() >= Duration::from_millis(2500),
                "{}",
                stats()
            );
        });
    });
}
