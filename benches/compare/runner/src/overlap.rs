//! Runs the cases about memory, which mostly wait.
//!
//! The next subject starts as soon as the last one says that it rests, so the waits overlap and the
//! work does not. Subjects of a recurring job run side by side, each in its own part of the period.
//! A peer whose run is in the cache does not run again.

use std::fs;
use std::sync::mpsc::channel;
use std::thread::{self, Scope, ScopedJoinHandle, sleep};
use std::time::Duration;

use anyhow::Result;
use catalog::figures::CPU_SECONDS;

use crate::bench::Bench;
use crate::cases::{Case, IDLE_THREADS, SPIKE};
use crate::recorder::Recorder;
use crate::results::Run;

/// The least part of a period that a subject has to itself: several times what the job takes.
const TURN: Duration = Duration::from_millis(330);

/// With less memory available than this, resting subjects must finish before another starts.
const ROOM_KIB: u64 = 6 << 20;

/// One round of one case.
struct Round<'scope> {
    case: &'scope Case,
    cached: Vec<Run>,
    threads: Vec<ScopedJoinHandle<'scope, Result<Run>>>,
}

impl Round<'_> {
    fn is_finished(&self) -> bool {
        self.threads.iter().all(ScopedJoinHandle::is_finished)
    }

    fn record(self, recorder: &mut Recorder) -> Result<()> {
        let measured = self.threads.into_iter().map(|thread| thread.join().expect("watching does not panic"));
        let runs = self.cached.into_iter().map(Ok).chain(measured).collect::<Result<Vec<_>>>()?;
        if runs.is_empty() { Ok(()) } else { recorder.record(self.case, runs) }
    }
}

pub fn run(bench: &Bench, cases: &[&Case], recorder: &mut Recorder) -> Result<()> {
    thread::scope(|scope| {
        let mut started = Vec::new();
        for &case in cases {
            let first = recorder.results.rounds(&case.name);
            for round in first..first + rounds_of(case, bench) {
                let next = start(scope, bench, case, round, &started);
                started.push(next);
                started
                    .extract_if(.., |round| round.is_finished())
                    .try_for_each(|round| round.record(recorder))?;
            }
        }
        started.into_iter().try_for_each(|round| round.record(recorder))
    })
}

/// Returns once each of the round's subjects rests or has exited.
fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    bench: &'scope Bench,
    case: &'scope Case,
    number: usize,
    earlier: &[Round],
) -> Round<'scope> {
    let mut round = Round { case, cached: Vec::new(), threads: Vec::new() };
    let mut entrants = bench.entrants(case);
    if !bench.options.fresh {
        entrants.retain(|one| {
            let cached = bench.cache_entry(case, one, number).and_then(|entry| entry.load());
            cached.map(|run| round.cached.push(run)).is_none()
        });
    }
    if bench.options.docs.is_some() {
        // Sizes keep, but a time from another day cannot be compared with today's.
        for figures in round.cached.iter_mut().filter_map(|run| run.outcome.as_mut().ok()) {
            figures.remove(CPU_SECONDS);
        }
    }
    let period = case.period().unwrap_or_default();
    for batch in entrants.chunks((period.div_duration_f64(TURN) as usize).max(1)) {
        while is_short_of_memory() && !earlier.iter().chain([&round]).all(Round::is_finished) {
            sleep(TURN);
        }
        // Nothing is sent. The receiver wakes once each subject has dropped its sender.
        let (busy, all_resting) = channel::<()>();
        for &allocator in batch {
            let busy = busy.clone();
            round.threads.push(scope.spawn(move || {
                let run = bench.watch(case, allocator, number, busy);
                bench.cache_entry(case, allocator, number).map(|entry| entry.save(&run)).transpose()?;
                Ok(run)
            }));
            sleep(period / batch.len() as u32);
        }
        drop(busy);
        _ = all_resting.recv();
    }
    round
}

/// Sizes vary little, so by default only the rows of the README's table are repeated.
fn rounds_of(case: &Case, bench: &Bench) -> usize {
    let usual = if [SPIKE, IDLE_THREADS].contains(&&case.name[..]) { 3 } else { 1 };
    bench.options.memory_rounds.map_or(usual, usize::from)
}

fn is_short_of_memory() -> bool {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let field = info.split_once("MemAvailable:").and_then(|(_, rest)| rest.split_whitespace().next());
    field.and_then(|kib| kib.parse::<u64>().ok()).is_none_or(|kib| kib < ROOM_KIB)
}
