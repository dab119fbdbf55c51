//! Wall-clock time per operation.
//!
//! A workload repeats a *step* of seeded work until its run is over, so that a fast allocator meets
//! as many ticks of periodic upkeep as a slow one. A step returns how many operations it did, and is
//! long enough for reading the clock to cost nothing beside it.
//!
//! When it is timed in turns, a run is as many short stretches as the runner asks for.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use crate::turns::Turns;

/// The length of a run or a turn, and whether the process takes turns.
static METHOD: OnceLock<(Duration, bool)> = OnceLock::new();
static UNTIMED_NANOS: AtomicU64 = AtomicU64::new(0);

pub fn configure(length: Duration, in_turns: bool) {
    METHOD.set((length, in_turns)).expect("a process runs one workload");
}

pub fn run_length() -> Duration {
    METHOD.get().expect("it is set before the workload starts").0
}

pub fn takes_turns() -> bool {
    METHOD.get().is_some_and(|method| method.1)
}

/// Leaves `work` out of the time for each operation. It is for workloads of one thread.
pub fn untimed<T>(work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    UNTIMED_NANOS.fetch_add(start.elapsed().as_nanos() as u64, Ordering::Relaxed);
    result
}

#[derive(Clone, Copy)]
pub struct Stopwatch {
    start: Instant,
    untimed_before: u64,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { start: Instant::now(), untimed_before: UNTIMED_NANOS.load(Ordering::Relaxed) }
    }

    /// The time so far, for each of `operations`.
    pub fn nanos_per(self, operations: usize) -> f64 {
        let untimed = UNTIMED_NANOS.load(Ordering::Relaxed) - self.untimed_before;
        (self.start.elapsed().as_nanos() as f64 - untimed as f64) / operations as f64
    }
}

/// A stretch of time to fill with steps.
#[derive(Clone, Copy)]
pub struct Run {
    stopwatch: Stopwatch,
    length: Duration,
    turns: Option<&'static Turns>,
}

impl Run {
    /// The workload's one timed run, which one thread fills.
    pub fn start() -> Self {
        Self::shared_by(1)
    }

    /// The workload's one timed run, which each of `threads` fills.
    pub fn shared_by(threads: usize) -> Self {
        static TURNS: OnceLock<Turns> = OnceLock::new();
        let turns = takes_turns().then(|| TURNS.get_or_init(|| Turns::new(threads)));
        Self { turns, ..Self::lasting(run_length()) }
    }

    /// A run that takes no turns.
    pub fn lasting(length: Duration) -> Self {
        Self { stopwatch: Stopwatch::start(), length, turns: None }
    }

    /// Takes steps until the run is over, at least one, and returns the sum of their operations.
    pub fn repeat(self, mut step: impl FnMut() -> usize) -> usize {
        // Both methods call it through a pointer, so that they time the same machine code.
        let fill: &mut dyn FnMut(Stopwatch, Duration) -> usize = &mut move |stopwatch, length| {
            let mut operations = 0;
            loop {
                operations += step();
                if stopwatch.start.elapsed() >= length {
                    return operations;
                }
            }
        };
        match self.turns {
            Some(turns) => turns.repeat(self.length, fill),
            None => fill(self.stopwatch, self.length),
        }
    }

    /// The time so far, for each of `operations`.
    pub fn nanos_per(self, operations: usize) -> f64 {
        self.stopwatch.nanos_per(operations)
    }
}

/// Times a fixed amount of work.
pub fn nanos_per(operations: usize, work: impl FnOnce()) -> f64 {
    let stopwatch = Stopwatch::start();
    work();
    stopwatch.nanos_per(operations)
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
                crate::tenant::admit_thread();
                start.wait();
                operations.fetch_add(work(index), Ordering::Relaxed);
            });
        }
    });
    operations.load(Ordering::Relaxed)
}

/// Wall time over the operations of all threads. `work` gets a thread's index, and fills the run.
/// The environment may ask for another number of threads than the `usual` one.
pub fn nanos_on_threads(usual: usize, work: impl Fn(usize, Run) -> usize + Sync) -> f64 {
    let threads = std::env::var(catalog::THREADS).map_or(usual, |text| text.parse().expect("it is a number"));
    let run = Run::shared_by(threads);
    run.nanos_per(on_threads(threads, &|index| work(index, run)))
}
