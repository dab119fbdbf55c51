//! Wall-clock time per operation.
//!
//! A workload repeats a *step* of seeded work until its run is over, so that a fast allocator meets
//! as many ticks of periodic upkeep as a slow one. A step returns how many operations it did, and is
//! long enough for reading the clock to cost nothing beside it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

static RUN_LENGTH: OnceLock<Duration> = OnceLock::new();

pub fn set_run_length(length: Duration) {
    RUN_LENGTH.set(length).expect("a process runs one workload");
}

pub fn run_length() -> Duration {
    *RUN_LENGTH.get().expect("it is set before the workload starts")
}

/// A stretch of time to fill with steps.
#[derive(Clone, Copy)]
pub struct Run {
    start: Instant,
    length: Duration,
}

impl Run {
    pub fn start() -> Self {
        Self::lasting(run_length())
    }

    pub fn lasting(length: Duration) -> Self {
        Self { start: Instant::now(), length }
    }

    /// Takes steps until the run is over, at least one, and returns the sum of their operations.
    pub fn repeat(self, mut step: impl FnMut() -> usize) -> usize {
        let mut operations = 0;
        loop {
            operations += step();
            if self.start.elapsed() >= self.length {
                return operations;
            }
        }
    }

    /// The time so far, for each of `operations`.
    pub fn nanos_per(self, operations: usize) -> f64 {
        self.start.elapsed().as_nanos() as f64 / operations as f64
    }
}

/// Times a fixed amount of work.
pub fn nanos_per(operations: usize, work: impl FnOnce()) -> f64 {
    let run = Run::start();
    work();
    run.nanos_per(operations)
}

pub fn nanos_each(step: impl FnMut() -> usize) -> f64 {
    let run = Run::start();
    run.nanos_per(run.repeat(step))
}

pub fn micros_each(step: impl FnMut() -> usize) -> f64 {
    nanos_each(step) / 1e3
}

/// Calls `work` with each index below `threads`, on threads that start together, and adds up what
/// it returns.
pub fn on_threads(threads: usize, work: &(dyn Fn(usize) -> usize + Sync)) -> usize {
    let (start, operations) = (&Barrier::new(threads), &AtomicUsize::new(0));
    thread::scope(|scope| {
        for index in 0..threads {
            scope.spawn(move || {
                start.wait();
                operations.fetch_add(work(index), Ordering::Relaxed);
            });
        }
    });
    operations.load(Ordering::Relaxed)
}

/// Wall time over the operations of all threads. `work` gets a thread's index, and fills the run.
pub fn nanos_on_threads(threads: usize, work: impl Fn(usize, Run) -> usize + Sync) -> f64 {
    let run = Run::start();
    run.nanos_per(on_threads(threads, &|index| work(index, run)))
}
