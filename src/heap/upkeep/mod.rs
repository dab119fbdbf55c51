//! Upkeep: returning what demand has not needed lately. The allocator's thread runs it, or the
//! program does.
//!
//! Once a second every cache is emptied, because one stale object pins a whole span; what is in use
//! comes back in a few misses. Free pages go to the kernel once they have lain a second unneeded.

pub mod limits;
pub mod thread;

use core::time::Duration;

use crate::back::release::Urgency;
use crate::front::Keep;
use crate::heap::control;
use crate::heap::instance::PAGE_HEAP;
use crate::heap::start::started;
use crate::metadata::pages::Pages;
use crate::system::lock::Lock;
use crate::system::syscall::now;

/// How often upkeep has anything to do.
pub const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_ROUND: usize = 4;
/// Releasing this much makes it worth looking for metadata to release too.
const TRIM_AFTER: Pages = Pages::within(16 << 20);

pub(crate) struct Schedule {
    last_tick: Duration,
    ticks_since_drain: usize,
    /// For each tick of the last round, the free pages that went unused throughout it.
    unneeded: [Pages; TICKS_PER_ROUND],
    released_since_trim: Pages,
}

pub(crate) static SCHEDULE: Lock<Schedule> = Lock::new(Schedule {
    last_tick: Duration::ZERO,
    ticks_since_drain: 0,
    unneeded: [Pages::ZERO; TICKS_PER_ROUND],
    released_since_trim: Pages::ZERO,
});

/// What one call did.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub drained_bytes: usize,
    pub released_bytes: usize,
}

/// Does whatever has come due. It may be called at any rate.
pub fn run() -> Progress {
    started();
    let Some(mut schedule) = SCHEDULE.try_lock() else { return Progress::default() };
    let time = now();
    let ticks = time.saturating_sub(schedule.last_tick).as_millis() / TICK.as_millis();
    if ticks == 0 {
        return Progress::default();
    }
    schedule.last_tick = time;
    schedule.advance(ticks.min(TICKS_PER_ROUND as u128) as usize)
}

impl Schedule {
    fn advance(&mut self, ticks: usize) -> Progress {
        self.unneeded.rotate_right(ticks);
        self.unneeded[..ticks].fill(PAGE_HEAP.take_low_water());
        self.ticks_since_drain += ticks;
        let round_is_over = self.ticks_since_drain >= TICKS_PER_ROUND;
        if round_is_over {
            self.ticks_since_drain = 0;
            control::follow_cgroup();
            PAGE_HEAP.forgive_slow_faults();
        }
        let pressed = PAGE_HEAP.backed() > PAGE_HEAP.limits().soft;
        let drained_bytes = match (pressed, round_is_over) {
            (true, _) => control::drain_caches(Keep::Nothing),
            (false, true) => control::drain_caches(Keep::WarmCapacity),
            (false, false) => 0,
        };
        let unneeded = self.unneeded.into_iter().min().unwrap_or_default();
        let released =
            PAGE_HEAP.release(unneeded, if pressed { Urgency::Pressing } else { Urgency::Routine });
        self.unneeded = self.unneeded.map(|pages| pages.saturating_sub(released));
        self.released_since_trim += released;
        if self.released_since_trim >= TRIM_AFTER {
            self.released_since_trim = Pages::ZERO;
            PAGE_HEAP.trim_metadata();
        }
        Progress { drained_bytes, released_bytes: released.bytes() }
    }
}
