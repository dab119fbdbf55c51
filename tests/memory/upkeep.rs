//! The life of the upkeep thread, and what a program does without it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use rseq_alloc::{Mode, stats};

use crate::probes::*;
use crate::support::stress::{allowed_cpus, move_to};
use crate::support::{HUGE_PAGE_BACKEND, PER_CPU, in_child, resident_bytes};

/// The directories of the process's threads.
fn threads() -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir("/proc/self/task").unwrap().map(|entry| entry.unwrap().path())
}

fn upkeep_thread() -> Option<PathBuf> {
    threads().find(|thread| std::fs::read(thread.join("comm")).is_ok_and(|name| name == b"rseq-alloc\n"))
}

#[test]
fn the_thread_starts_only_for_a_large_heap_ends_when_it_is_small_and_starts_again() {
    in_every_variant_at_once(&[], || {
        let before = threads().count();
        (0..50).for_each(|_| drop(blocks(4 * MIB, 4096)));
        assert_eq!(threads().count(), before);
        let spike = blocks(32 * MIB, 4096);
        assert_eq!(threads().count(), before + 1);
        drop(spike);
        eventually("the thread rests", || !upkeep_thread_runs());
        eventually("the thread has ended", || threads().count() == before);
        let _spike = blocks(32 * MIB, 4096);
        eventually("the thread is back", || upkeep_thread().is_some());
    });
}

#[test]
fn the_thread_sleeps_without_waking_while_a_large_heap_is_idle_and_a_free_wakes_it() {
    in_every_variant_at_once(&[], || {
        let live = blocks(32 * MIB, 4096);
        eventually("the thread has started", || upkeep_thread().is_some());
        // Read without allocating, which would wake the thread if this is the C heap too.
        let status = File::open(upkeep_thread().unwrap().join("status")).unwrap();
        let sleeps = || {
            let mut text = [0; 8192];
            let length = status.read_at(&mut text, 0).unwrap();
            field(str::from_utf8(&text[..length]).unwrap(), "voluntary_ctxt_switches:")
        };
        let mut last_change = (sleeps(), Instant::now());
        eventually("the thread has missed six ticks", || {
            if sleeps() != last_change.0 {
                last_change = (sleeps(), Instant::now());
            }
            last_change.1.elapsed() > Duration::from_millis(1500)
        });
        assert!(upkeep_thread_runs());
        drop(live);
        eventually("the freed pages have gone", || heap_bytes() < 8 * MIB);
    });
}

#[test]
fn a_forked_child_gets_a_thread_of_its_own_once_it_needs_one() {
    in_every_variant_at_once(&[], || {
        let _live = blocks(32 * MIB, 4096);
        assert!(upkeep_thread_runs());
        let in_forked_child = || {
            drop(blocks(MIB, 512));
            assert_eq!(threads().count(), 1);
            drop(blocks(28 * MIB, 4096));
            assert_eq!(threads().count(), 2);
            eventually("the child's spike has gone", || heap_bytes() < 40 * MIB);
        };
        // SAFETY: the other threads hold no lock that the child takes, and it leaves by `_exit`.
        match unsafe { fork() }.unwrap() {
            ForkResult::Child => {
                let failed = std::panic::catch_unwind(in_forked_child).is_err();
                // SAFETY: always callable.
                unsafe { libc::_exit(failed.into()) }
            }
            ForkResult::Parent { child } => {
                assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)))
            }
        }
    });
}

#[test]
fn with_the_thread_off_frees_release_a_little_at_a_time() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let (threads_before, resident_before) = (threads().count(), resident_bytes());
        let mut spike = blocks(160 * MIB, 4096);
        let mut size = heap_bytes();
        while !spike.is_empty() {
            spike.truncate(spike.len() - MIB / 4096);
            let before = std::mem::replace(&mut size, heap_bytes());
            assert!(before.saturating_sub(size) < 24 * MIB, "from {before} to {size} at once");
        }
        assert!(resident_bytes() < resident_before + 56 * MIB, "{}", stats());
        assert_eq!(threads().count(), threads_before);
    });
}

#[test]
fn with_the_thread_off_the_program_can_run_upkeep_itself() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let before = resident_bytes();
        drop(blocks(28 * MIB, 4096));
        let (peak, mut released) = (heap_bytes(), 0);
        assert!(peak >= 28 * MIB);
        eventually("upkeep has released the spike", || {
            released += rseq_alloc::upkeep();
            cached_bytes() == 0 && heap_bytes() < 3 * MIB
        });
        assert!(released >= peak - heap_bytes() && resident_bytes() < before + 4 * MIB, "{released}");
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
fn cache_budget_moves_from_a_quiet_cpu_to_one_that_misses() {
    let &[quiet, .., busy] = &allowed_cpus()[..] else { return eprintln!("skipped: needs two CPUs") };
    let capacity_of = |cpu| {
        let cpus = rseq_alloc::detailed_stats().cpus;
        cpus.iter().find(|stats| stats.cpu == cpu).map_or(0, |stats| stats.capacity_bytes)
    };
    // It swings through more than a CPU can borrow.
    let swing =
        || (0..8).for_each(|_| drop([8, 16, 24, 32, 48, 64, 96, 128].map(|kib| blocks(4 * MIB, kib << 10))));
    for settings in [&[PER_CPU][..], &[PER_CPU, HUGE_PAGE_BACKEND]] {
        let outcome = in_child(settings, || {
            assert!(move_to(quiet));
            eventually("the first CPU has borrowed", || {
                swing();
                capacity_of(quiet) > 16 * MIB
            });
            assert!(move_to(busy));
            eventually("the budget has moved", || {
                swing();
                capacity_of(quiet) == 0 && capacity_of(busy) > 16 * MIB
            });
        });
        outcome.assert_passed(settings);
    }
}
