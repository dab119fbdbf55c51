//! A job that comes back after a pause. Giving its memory back too soon makes every run fault it in
//! again, and never giving it back wastes it once the job has stopped.

use std::thread::sleep;
use std::time::{Duration, Instant};

use catalog::figures;

use crate::footprint::{announce_rest, fill, resident_mib, threaded};
use crate::random::{KIB, MIB, Sizes};

/// The runs from which an allocator may learn the rhythm.
const UNTIMED_RUNS: u32 = 2;
const FINAL_WAIT: Duration = Duration::from_secs(60);

/// The mean time in milliseconds to allocate, touch and free 100 MiB, in a process with threads.
pub fn job(period_seconds: u64, runs: u32) -> f64 {
    threaded(|| {
        figures::print(figures::BEFORE_MIB, resident_mib());
        let first = Instant::now();
        let mut timed = Duration::ZERO;
        for run in 0..runs {
            sleep((Duration::from_secs(period_seconds) * run).saturating_sub(first.elapsed()));
            let start = Instant::now();
            drop(fill(100 * MIB, Sizes::between(16, 64 * KIB)));
            if run >= UNTIMED_RUNS {
                timed += start.elapsed();
            }
        }
        announce_rest();
        sleep(FINAL_WAIT);
        figures::print(figures::AFTER_MIB, resident_mib());
        timed.as_secs_f64() * 1e3 / f64::from(runs - UNTIMED_RUNS)
    })
}
