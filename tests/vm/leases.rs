//! A machine with many more CPUs than the process uses at once, and one on which it uses them all.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use rseq_alloc::{RseqAlloc, Stats, stats};
use testkit::Random;

use super::machine::Machine;
use crate::support::probes::*;
use crate::support::stress::{Stamped, allowed_cpus, move_to};
use crate::support::{PER_CPU, PER_THREAD, in_child};

const CPUS: usize = 64;

/// The sessions of a server: written blocks of 16 bytes to 32 KiB, about 10 MiB of them.
struct Sessions {
    allocator: &'static (dyn GlobalAlloc + Sync),
    random: Random,
    blocks: Vec<(usize, Layout)>,
}

impl Sessions {
    fn new(seed: u64) -> Self {
        let glibc = std::env::var_os("ALLOCATOR").is_some_and(|name| name == "glibc");
        let allocator: &(dyn GlobalAlloc + Sync) = if glibc { &System } else { &RseqAlloc };
        let mut this = Self { allocator, random: Random::new(seed), blocks: Vec::new() };
        this.blocks = (0..2400).map(|_| this.block()).collect();
        this
    }

    fn block(&mut self) -> (usize, Layout) {
        let least = 16 << self.random.below(11);
        let layout = Layout::from_size_align(least + self.random.below(least), 8).unwrap();
        // SAFETY: the size is not zero, and each byte is inside the block.
        unsafe {
            let start = self.allocator.alloc(layout);
            (0..layout.size()).step_by(1024).for_each(|offset| start.add(offset).write_volatile(1));
            (start as usize, layout)
        }
    }

    /// A request makes some blocks of its own, and replaces some of the sessions'.
    fn serve(&mut self, requests: usize) {
        for _ in 0..requests {
            let mut ended: Vec<_> = (0..100).map(|_| self.block()).collect();
            for block in &mut ended[..10] {
                let index = self.random.below(self.blocks.len());
                std::mem::swap(block, &mut self.blocks[index]);
            }
            // SAFETY: each block has its layout, and is no longer anywhere else.
            ended
                .into_iter()
                .for_each(|(start, layout)| unsafe { self.allocator.dealloc(start as _, layout) });
        }
    }
}

/// How many CPUs a child's threads spread over.
fn cpus_to_use() -> usize {
    std::env::var("CPUS").unwrap().parse().unwrap()
}

/// The peak resident size of a child that runs `work`, in MiB.
fn peak(label: &str, settings: &[(&str, &str)], work: fn()) -> f64 {
    let outcome = in_child(settings, || {
        work();
        let peak = field(&std::fs::read_to_string("/proc/self/status").unwrap(), "VmHWM:");
        println!("\npeak {peak} KiB, {} arenas, {} moves", stats().arenas, stats().lease_moves);
    });
    outcome.assert_passed(settings);
    println!("{label}: {}", outcome.stdout.lines().find(|line| line.starts_with("peak")).unwrap());
    field(&outcome.stdout, "peak") as f64 / 1024.0
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn two_threads_that_roam_over_all_cpus_need_no_more_memory_than_on_two() {
    Machine::claim();
    let roam = || {
        let worker = |seed| {
            let mut sessions = Sessions::new(seed);
            for _ in 0..600 {
                assert!(move_to(sessions.random.below(cpus_to_use())));
                sessions.serve(3);
            }
        };
        thread::scope(|scope| _ = [1, 2].map(|seed| scope.spawn(move || worker(seed))));
    };
    let glibc = peak("glibc, 64 CPUs", &[("CPUS", "64"), ("ALLOCATOR", "glibc")], roam);
    for mode in [PER_CPU, PER_THREAD] {
        let [two, all] =
            ["2", "64"].map(|cpus| peak(&format!("{}, {cpus} CPUs", mode.1), &[mode, ("CPUS", cpus)], roam));
        assert!(all < 1.25 * two && (mode == PER_THREAD || all < 1.5 * glibc));
    }
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn dozens_of_threads_that_take_turns_need_little_more_memory_than_on_two_cpus() {
    Machine::claim();
    let take_turns = || {
        const THREADS: usize = 48;
        // Two sets of sessions pass round a ring of threads, each of which stays on its own CPU.
        let (senders, receivers): (Vec<_>, Vec<_>) =
            (0..THREADS).map(|_| mpsc::channel::<Sessions>()).unzip();
        [0, THREADS / 2 + 1]
            .into_iter()
            .for_each(|first| senders[first].send(Sessions::new(first as u64)).unwrap());
        thread::scope(|scope| {
            for (index, turns) in receivers.into_iter().enumerate() {
                let next = senders[(index + 1) % THREADS].clone();
                scope.spawn(move || {
                    assert!(move_to(index % cpus_to_use()));
                    for mut sessions in turns.iter().take(24) {
                        sessions.serve(3);
                        _ = next.send(sessions);
                    }
                });
            }
        });
    };
    peak("glibc, 64 CPUs", &[("CPUS", "64"), ("ALLOCATOR", "glibc")], take_turns);
    let [two, all] =
        ["2", "64"].map(|cpus| peak(&format!("{cpus} CPUs"), &[PER_CPU, ("CPUS", cpus)], take_turns));
    assert!(all < 1.5 * two);
}

/// Keeps every CPU replacing blocks of these sizes, and checks what they share. For each 1,000 operations they
/// may take the page heap's lock `most_locks` times. Without supplies it would be hundreds for all but small blocks.
fn keep_all_cpus_busy(sizes: std::ops::Range<usize>, live: usize, most_locks: f64) {
    let (stop, operations, ready) = (AtomicBool::new(false), AtomicUsize::new(0), Barrier::new(CPUS));
    let work = |cpu| {
        assert!(move_to(cpu));
        ready.wait();
        let mut random = Random::new(cpu as u64);
        let block =
            |random: &mut Random| Stamped::new((sizes.start + random.below(sizes.len())) & !7, 0).unwrap();
        let mut blocks: Vec<_> = (0..live).map(|_| block(&mut random)).collect();
        while !stop.load(Relaxed) {
            for _ in 0..50 {
                let index = random.below(live);
                blocks[index] = block(&mut random);
            }
            operations.fetch_add(100, Relaxed);
        }
    };
    let settled = thread::scope(|scope| {
        (0..CPUS).for_each(|cpu| _ = scope.spawn(move || work(cpu)));
        let reading = || (stats(), operations.load(Relaxed));
        let mut before = reading();
        // Under emulation each change to the address space waits long for all the other CPUs.
        let settled = (0..90).find_map(|_| {
            thread::sleep(Duration::from_secs(4));
            let after = reading();
            let (now, done) = &after;
            println!(
                "{} arenas, {} moves, {} fences, {done} operations",
                now.arenas, now.lease_moves, now.fences
            );
            let steady = [&before.0, &after.0].map(|stats| (stats.arenas, stats.lease_moves))
                == [(CPUS, before.0.lease_moves); 2];
            Some((std::mem::replace(&mut before, after.clone()), after)).filter(|_| steady)
        });
        stop.store(true, Relaxed);
        settled
    });
    let ((before, started), (after, ended)) =
        settled.unwrap_or_else(|| panic!("leases still move\n{:?}", stats()));
    let rate = |count: fn(&Stats) -> u64| {
        (count(&after) - count(&before)) as f64 * 1000.0 / (ended - started) as f64
    };
    let locks = rate(|stats| stats.page_heap_locks.acquisitions);
    let waits =
        rate(|stats| stats.page_heap_locks.waits + stats.central_locks.waits + stats.transfer_locks.waits);
    let fences = rate(|stats| stats.fences);
    println!(
        "\nblocks of {sizes:?}, for each 1,000 of {} operations: {locks:.3} page heap locks, {waits:.3} waits for any lock, {fences:.4} fences",
        ended - started,
    );
    assert!(locks < most_locks && waits < 2.0 && fences < 1.0);
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn each_busy_cpu_ends_up_with_an_arena_and_leases_stop_moving() {
    Machine::claim();
    for kind in ["small", "medium", "large"] {
        let outcome = in_child(&[PER_CPU, ("KIND", kind)], || {
            assert_eq!(allowed_cpus().len(), CPUS);
            match std::env::var("KIND").unwrap().as_str() {
                "small" => keep_all_cpus_busy(16..1024, 2000, 0.2),
                "medium" => keep_all_cpus_busy(8 << 10..256 << 10, 32, 15.0),
                _ => keep_all_cpus_busy(264 << 10..2 * MIB, 4, 3.0),
            }
        });
        outcome.assert_passed(&[]);
        let reports = outcome.stdout.lines().filter(|line| line.contains("operations"));
        reports.for_each(|line| println!("{line}"));
    }
}
