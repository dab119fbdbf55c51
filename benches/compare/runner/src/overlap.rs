//! Runs the cases about memory, which mostly wait.
//!
//! The next subject starts as soon as the last one says that it rests, so the waits overlap and the
//! work does not. Subjects of a recurring job run side by side, each in its own part of the period.

use std::fs;
use std::sync::mpsc::channel;
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::Result;

use crate::bench::Bench;
use crate::cases::{Case, IDLE_THREADS, SPIKE};
use crate::recorder::Recorder;

/// The least part of a period that a subject has to itself: several times what the job takes.
const TURN: Duration = Duration::from_millis(330);

/// With less memory available than this, resting subjects must finish before another starts.
const ROOM_KIB: u64 = 6 << 20;

pub fn run(bench: &Bench, cases: &[&Case], recorder: &mut Recorder) -> Result<()> {
    thread::scope(|scope| {
        let mut started = Vec::new();
        for &case in cases {
            let period = case.period().unwrap_or_default();
            let side_by_side = (period.div_duration_f64(TURN) as usize).max(1);
            let first = recorder.results.rounds(&case.name);
            for round in first..first + rounds_of(case, bench) {
                eprintln!("starting {}, round {}", case.name, round + 1);
                started.push((case, Vec::new()));
                for batch in bench.entrants(case).chunks(side_by_side) {
                    let running = || started.iter().flat_map(|(_, threads)| threads);
                    while is_short_of_memory() && !running().all(thread::ScopedJoinHandle::is_finished) {
                        sleep(TURN);
                    }
                    // Nothing is sent. The receiver wakes once each subject has dropped its sender.
                    let (busy, all_resting) = channel::<()>();
                    for &allocator in batch {
                        let busy = busy.clone();
                        let thread = scope.spawn(move || bench.watch(case, allocator, round, busy));
                        started.last_mut().expect("this round is in it").1.push(thread);
                        sleep(period / batch.len() as u32);
                    }
                    drop(busy);
                    _ = all_resting.recv();
                }
            }
        }
        for (case, threads) in started.into_iter().filter(|(_, threads)| !threads.is_empty()) {
            let runs = threads.into_iter().map(|thread| thread.join().expect("watching does not panic"));
            recorder.record(case, runs.collect())?;
        }
        Ok(())
    })
}

/// Sizes vary little, so by default only the rows of the README's table are repeated.
fn rounds_of(case: &Case, bench: &Bench) -> usize {
    let usual = if [SPIKE, IDLE_THREADS].contains(&case.workload) { 3 } else { 1 };
    bench.options.memory_rounds.map_or(usual, usize::from)
}

fn is_short_of_memory() -> bool {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let field = info.split_once("MemAvailable:").and_then(|(_, rest)| rest.split_whitespace().next());
    field.and_then(|kib| kib.parse::<u64>().ok()).is_none_or(|kib| kib < ROOM_KIB)
}
