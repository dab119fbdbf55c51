//! What upkeep does at each tick, whoever runs it.

use core::time::Duration;

use super::tuning::{FALL_TO_TRIM_METADATA, ROUND, ROUND_UNDER_PRESSURE, TICK};
use super::{caches, limits};
use crate::heap::instance::{PAGE_HEAP, decided};
use crate::metadata::pages::Pages;
use crate::system::clock::{now, roughly_now};
use crate::system::lock::Lock;
use crate::system::relaxed::Relaxed;

pub struct Schedule {
    round_began: Duration,
    /// The caches that this round suspended have not been looked at again.
    awaits_idle: bool,
    /// When the page heap's period began.
    period_began: Duration,
    /// The heap's largest size at a tick since metadata was last trimmed.
    largest: Pages,
}

pub static SCHEDULE: Lock<Schedule> = Lock::new(Schedule {
    round_began: Duration::ZERO,
    awaits_idle: false,
    period_began: Duration::ZERO,
    largest: Pages::ZERO,
});

/// When the next tick is due, in milliseconds. Written under the lock.
static NEXT_TICK: Relaxed<u64> = Relaxed::new(0);

fn millis(time: Duration) -> u64 {
    time.as_secs() * 1000 + u64::from(time.subsec_millis())
}

/// What one call did.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// From caches, towards the page heap.
    pub moved_bytes: usize,
    pub released_bytes: usize,
}

/// Starts the clock, at start-up. A program that ends within a round so has no upkeep at all.
pub fn start() {
    let (mut schedule, time) = (SCHEDULE.lock(), now());
    (schedule.round_began, schedule.period_began) = (time, time);
    NEXT_TICK.set(millis(time + TICK));
}

#[inline]
pub fn is_due() -> bool {
    millis(roughly_now()) >= NEXT_TICK.get()
}

/// Runs a tick if one is due. With `read_cgroup`, each round reads the control group's limit again.
#[cold]
pub fn run(read_cgroup: bool) -> Progress {
    let (Some(mut schedule), Some(started), time) = (SCHEDULE.try_lock(), decided(), now()) else {
        return Progress::default();
    };
    if millis(time) < NEXT_TICK.get() {
        return Progress::default();
    }
    NEXT_TICK.set(millis(time + TICK));
    let (size, untouched) = (PAGE_HEAP.backed(), limits::measure_untouched());
    // The rule forgets after two periods and before three.
    let period = (started.settings.keep_free / 2).max(TICK);
    let (round, period) = if limits::is_pressed() {
        (ROUND_UNDER_PRESSURE, period.min(ROUND_UNDER_PRESSURE))
    } else {
        (ROUND, period)
    };
    let (in_round, mut moved_bytes) = (time.saturating_sub(schedule.round_began), 0);
    if schedule.awaits_idle && in_round >= round / 2 {
        schedule.awaits_idle = false;
        moved_bytes += caches::empty_idle();
    }
    if in_round >= round {
        (schedule.round_began, schedule.awaits_idle) = (time, true);
        moved_bytes += caches::begin_round();
        PAGE_HEAP.forgive_slow_faults();
        if read_cgroup {
            limits::follow_cgroup(started.settings.soft_limit_percent);
        }
    }
    let periods = (time.saturating_sub(schedule.period_began).as_millis() / period.as_millis()) as usize;
    if periods > 0 {
        schedule.period_began = time;
    }
    PAGE_HEAP.tick(periods, untouched);
    #[cfg(feature = "profiling")]
    crate::heap::instance::SAMPLED_PAGES.tick(periods, Pages::ZERO);
    schedule.largest = schedule.largest.max(size);
    if schedule.largest.saturating_sub(PAGE_HEAP.backed()) >= FALL_TO_TRIM_METADATA {
        schedule.largest = Pages::ZERO;
        PAGE_HEAP.trim_metadata();
    }
    Progress { moved_bytes, released_bytes: size.saturating_sub(PAGE_HEAP.backed()).bytes() }
}
