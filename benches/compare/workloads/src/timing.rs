//! Wall-clock time per operation.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use crate::counters::Counters;

pub fn nanos_per(operations: usize, work: impl FnOnce()) -> f64 {
    let counters = Counters::read();
    let start = Instant::now();
    work();
    let elapsed = start.elapsed();
    counters.report(operations as f64);
    elapsed.as_nanos() as f64 / operations as f64
}

pub fn micros_per(operations: usize, work: impl FnOnce()) -> f64 {
    nanos_per(operations, work) / 1e3
}

/// Calls `work` with each index below `threads`, on threads that start together.
pub fn on_threads(threads: usize, work: impl Fn(usize) + Sync) {
    let start = Barrier::new(threads);
    let (start, work) = (&start, &work);
    thread::scope(|scope| {
        for index in 0..threads {
            scope.spawn(move || {
                start.wait();
                work(index);
            });
        }
    });
}
