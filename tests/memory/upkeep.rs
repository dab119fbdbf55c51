//! The life of the upkeep thread, and what a program does without it.

use rseq_alloc::{Mode, stats};

use crate::support::probes::*;
use crate::support::stress::{allowed_cpus, move_to};
use crate::support::{HUGE_PAGE_BACKEND, PER_CPU, in_child, resident_bytes};

#[test]
fn the_thread_starts_only_for_a_large_heap_ends_when_it_is_small_and_starts_again() {
    in_every_variant_at_once(&[], || {
        let before = thread_count();
        (0..50).for_each(|_| drop(blocks(4 * MIB, 4096)));
        assert_eq!(thread_count(), before);
        let spike = blocks(32 * MIB, 4096);
        assert_eq!(thread_count(), before + 1);
        drop(spike);
        eventually("the thread rests", || !upkeep_thread_runs());
        eventually("the thread has ended", || thread_count() == before);
        let _spike = blocks(32 * MIB, 4096);
        eventually("the thread is back", || upkeep_thread().is_some());
    });
}

#[test]
fn the_thread_stops_ticking_while_a_large_heap_is_idle_and_a_free_wakes_it() {
    in_every_variant_at_once(&[], || {
        let live = blocks(32 * MIB, 4096);
        wait_until_upkeep_sleeps();
        assert!(upkeep_thread_runs());
        drop(live);
        eventually("the freed pages have gone", || heap_bytes() < 8 * MIB);
    });
}

#[test]
fn when_asked_for_the_thread_starts_even_in_a_forked_child_once_that_needs_one() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_UPKEEP", "on")], || {
        let _live = blocks(32 * MIB, 4096);
        assert!(upkeep_thread_runs());
        in_forked_child(|| {
            drop(blocks(MIB, 512));
            assert_eq!(thread_count(), 1);
            drop(blocks(28 * MIB, 4096));
            assert_eq!(thread_count(), 2);
            eventually("the child's spike has gone", || heap_bytes() < 40 * MIB);
        });
    });
}

#[test]
fn by_default_the_thread_is_there_only_while_the_process_has_threads_of_its_own() {
    in_every_variant_at_once(&[], || {
        in_forked_child(|| {
            let _live = blocks(64 * MIB, 4096);
            assert_eq!(thread_count(), 1);
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    eventually("the thread has started", || (blocks(MIB, 4096), upkeep_thread_runs()).1)
                });
            });
            eventually("the thread has ended", || thread_count() == 1);
        });
    });
}

#[test]
fn the_sleeping_thread_ends_after_the_programs_last_other_thread() {
    in_every_variant_at_once(&[], || {
        in_forked_child(|| {
            // Its end frees nothing, so no miss wakes the sleeper.
            static STEP: std::sync::Barrier = std::sync::Barrier::new(2);
            extern "C" fn wait(_: *mut libc::c_void) -> *mut libc::c_void {
                std::mem::forget(blocks(64, 64));
                STEP.wait();
                STEP.wait();
                std::ptr::null_mut()
            }
            let (mut other, none) = (0, std::ptr::null_mut());
            // SAFETY: libc fills the handle.
            assert_eq!(unsafe { libc::pthread_create(&mut other, std::ptr::null(), wait, none) }, 0);
            STEP.wait();
            let _live = blocks(32 * MIB, 4096);
            wait_until_upkeep_sleeps();
            STEP.wait();
            // SAFETY: the thread is joined once.
            assert_eq!(unsafe { libc::pthread_join(other, none.cast()) }, 0);
            eventually("the thread has ended", || !upkeep_thread_runs());
        });
    });
}

#[test]
fn with_the_thread_off_frees_release_a_little_at_a_time() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let (threads_before, resident_before) = (thread_count(), resident_bytes());
        let mut spike = blocks(160 * MIB, 4096);
        let mut size = heap_bytes();
        while !spike.is_empty() {
            spike.truncate(spike.len() - MIB / 4096);
            let before = std::mem::replace(&mut size, heap_bytes());
            assert!(before.saturating_sub(size) < 14 * MIB, "from {before} to {size} at once");
        }
        assert!(resident_bytes() < resident_before + 8 * MIB, "{}", stats());
        assert_eq!(thread_count(), threads_before);
    });
}

#[test]
fn with_the_thread_off_the_program_can_run_upkeep_itself() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let before = resident_bytes();
        // Too little for the frees to release by themselves.
        drop(blocks(8 * MIB, 4096));
        let (peak, mut released) = (heap_bytes(), 0);
        assert!(peak >= 8 * MIB);
        eventually("upkeep has released the spike", || {
            released += rseq_alloc::upkeep();
            cached_bytes() == 0 && heap_bytes() < MIB
        });
        assert!(released >= peak - heap_bytes() && resident_bytes() < before + 2 * MIB, "{released}");
        assert!(!upkeep_thread_runs());
    });
}

#[test]
fn a_thread_that_is_about_to_idle_can_give_up_its_cache() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        (0..4).for_each(|_| drop(blocks(64 << 10, 256)));
        let (before, released, after) = (stats(), rseq_alloc::release_thread_memory(), stats());
        assert_eq!(released > 0, rseq_alloc::mode() == Mode::PerThread);
        assert_eq!(before.thread_cache_bytes - released, after.thread_cache_bytes);
        assert_eq!(before.in_use_bytes, after.in_use_bytes);
        assert_eq!(rseq_alloc::release_thread_memory(), 0);
    });
}

#[test]
#[ignore = "needs two CPUs"]
fn a_thread_that_moves_to_a_cpu_without_a_cache_takes_its_own_along() {
    let &[first, .., second] = &allowed_cpus()[..] else { panic!("there is only one CPU") };
    for settings in [&[PER_CPU][..], &[PER_CPU, HUGE_PAGE_BACKEND]] {
        let outcome = in_child(settings, || {
            in_forked_child(|| {
                // Where the allocator is also the C heap, the test runner's threads have left leases.
                assert!(move_to(first));
                eventually("one arena is left", || {
                    (blocks(MIB, 4096), rseq_alloc::upkeep(), stats().arenas).2 == 1
                });
                let fences = stats().fences;
                for [here, there] in [[second, first], [first, second]] {
                    assert!(move_to(here));
                    drop(blocks(64 << 10, 64));
                    let cpus = rseq_alloc::detailed_stats().cpus;
                    assert_eq!(cpus.iter().map(|stats| stats.cpu).collect::<Vec<_>>(), [here]);
                    assert_eq!(rseq_alloc::release_cpu_memory(there), 0);
                }
                assert!(rseq_alloc::release_cpu_memory(first) > 0);
                assert_eq!((stats().arenas, stats().fences), (1, fences), "one thread needs no fence");
            });
        });
        outcome.assert_passed(settings);
    }
}
