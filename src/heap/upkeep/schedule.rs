//! When ticks are due, and what their timing says about the process.

use core::time::Duration;

use super::tuning::TICK;
use crate::back::keeper::Habit;
use crate::metadata::pages::Pages;
use crate::system::lock_order::rank;

/// What runs a tick.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ticker {
    /// The upkeep thread, or the program's call of `upkeep()`.
    Timer,
    /// An allocation or a free that missed.
    Miss,
}

pub(super) struct Schedule {
    pub next_tick: Duration,
    pub round_began: Duration,
    /// The caches that this round suspended have not been looked at again.
    pub awaits_idle: bool,
    /// The heap's largest size at a tick since metadata was last trimmed.
    pub largest: Pages,
    /// How long a timer's tick or a pause counts, and until when the latest of each does.
    period: Duration,
    has_timer_until: Duration,
    pauses_until: Duration,
}

rank!(Schedule, Upkeep);

impl Schedule {
    pub const fn new() -> Self {
        const ZERO: Duration = Duration::ZERO;
        Self {
            next_tick: Duration::MAX,
            round_began: ZERO,
            awaits_idle: false,
            largest: Pages::ZERO,
            period: ZERO,
            has_timer_until: ZERO,
            pauses_until: ZERO,
        }
    }

    pub fn start(&mut self, now: Duration, keep_time: Duration) {
        *self = Self { next_tick: now + TICK, round_began: now, period: keep_time / 2, ..Self::new() };
    }

    /// If a tick is due, notes that it is being run, and gives the process's habit. A long stretch without a miss
    /// counts as a pause too. Only a system call could tell them apart, and a confined program may not allow it.
    pub fn tick(&mut self, now: Duration, ticker: Ticker) -> Option<Habit> {
        let lateness = now.checked_sub(self.next_tick)?;
        self.next_tick = now + TICK;
        if ticker == Ticker::Timer {
            self.has_timer_until = now.saturating_add(self.period);
        } else if lateness > TICK {
            self.pauses_until = now.saturating_add(self.period);
        }
        Some(if now < self.has_timer_until {
            Habit::RunsUpkeep
        } else if now < self.pauses_until {
            Habit::Pauses
        } else {
            Habit::StaysBusy
        })
    }
}
