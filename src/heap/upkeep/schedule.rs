//! What upkeep does at each tick, whoever runs it.

use core::time::Duration;

use super::tuning::{LARGE_HEAP, ROUND, TICK};
use super::{caches, limits, settle};
use crate::back::keeper::Urgency;
use crate::heap::instance::{MIDDLE, PAGE_HEAP, decided};
use crate::metadata::pages::Pages;
use crate::system::clock::{now, roughly_now};
use crate::system::lock::Lock;
use crate::system::relaxed::Relaxed;

pub struct Schedule {
    round_began: Duration,
    /// The caches that this round suspended have not been looked at again.
    awaits_idle: bool,
    /// The heap's largest size at a tick since metadata was last trimmed.
    largest: Pages,
}

pub static SCHEDULE: Lock<Schedule> =
    Lock::new(Schedule { round_began: Duration::ZERO, awaits_idle: false, largest: Pages::ZERO });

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
    schedule.round_began = time;
    NEXT_TICK.set(millis(time + TICK));
}

#[inline]
pub fn is_due() -> bool {
    millis(roughly_now()) >= NEXT_TICK.get()
}

/// Runs a tick if one is due, and releases all that is due after it.
pub fn run(read_cgroup: bool) -> Progress {
    let size = PAGE_HEAP.backed();
    let moved_bytes = tick(read_cgroup);
    let within_spans = if settle::is_due() { settle::fully() } else { 0 };
    trim_metadata_after_fall(size);
    Progress { moved_bytes, released_bytes: size.saturating_sub(PAGE_HEAP.backed()).bytes() + within_spans }
}

/// Runs a tick if one is due, and says how many bytes it moved down from caches. With `read_cgroup`, each
/// round reads the control group's limit again.
#[cold]
#[inline(never)]
pub fn tick(read_cgroup: bool) -> usize {
    let (Some(mut schedule), Some(started), time) = (SCHEDULE.try_lock(), decided(), now()) else { return 0 };
    if millis(time) < NEXT_TICK.get() {
        return 0;
    }
    NEXT_TICK.set(millis(time + TICK));
    PAGE_HEAP.set_untouched(limits::measure_untouched());
    let (round, longest_period) =
        if limits::is_pressed() { (ROUND / 2, ROUND / 2) } else { (ROUND, Duration::MAX) };
    let (in_round, mut moved_bytes) = (time.saturating_sub(schedule.round_began), 0);
    if schedule.awaits_idle && in_round >= round / 2 {
        schedule.awaits_idle = false;
        moved_bytes += caches::empty_idle();
    }
    if in_round >= round {
        moved_bytes += caches::begin_round();
        // Not `time`: after a long wait for a lock, busy caches would have no time to show that they are.
        (schedule.round_began, schedule.awaits_idle) = (now(), true);
        MIDDLE.review_hollows(if limits::is_pressed() { Urgency::Pressing } else { Urgency::Routine });
        PAGE_HEAP.forgive_slow_faults();
        if read_cgroup {
            limits::follow_cgroup(started.settings.soft_limit_percent);
        }
    }
    PAGE_HEAP.tick(longest_period);
    #[cfg(feature = "profiling")]
    crate::heap::instance::SAMPLED_PAGES.tick(longest_period);
    drop(schedule);
    trim_metadata_after_fall(PAGE_HEAP.backed());
    moved_bytes
}

/// Releases metadata if the heap has shrunk by a large heap's worth. It had this `size` a moment ago.
fn trim_metadata_after_fall(size: Pages) {
    let Some(mut schedule) = SCHEDULE.try_lock() else { return };
    schedule.largest = schedule.largest.max(size);
    if schedule.largest.saturating_sub(PAGE_HEAP.backed()) >= LARGE_HEAP {
        schedule.largest = Pages::ZERO;
        PAGE_HEAP.trim_metadata();
    }
}
