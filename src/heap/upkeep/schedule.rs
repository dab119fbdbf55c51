//! When ticks are due, and what their timing says about the process.

use core::time::Duration;

use super::tuning::TICK;
use crate::back::keeper::Habit;
use crate::metadata::pages::Pages;
use crate::system::memory::Os;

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
    keep_time: Duration,
    /// Until when the latest timer's tick counts, and the latest pause.
    has_timer_until: Duration,
    pauses_until: Duration,
    /// When the process's CPU time was last read, and what it was.
    read_at: Duration,
    cpu_time: Duration,
}

impl Schedule {
    pub const fn new() -> Self {
        const ZERO: Duration = Duration::ZERO;
        Self {
            next_tick: Duration::MAX,
            round_began: ZERO,
            awaits_idle: false,
            largest: Pages::ZERO,
            keep_time: ZERO,
            has_timer_until: ZERO,
            pauses_until: ZERO,
            read_at: ZERO,
            cpu_time: ZERO,
        }
    }

    pub fn start(&mut self, now: Duration, keep_time: Duration) {
        *self = Self { next_tick: now + TICK, round_began: now, keep_time, read_at: now, ..Self::new() };
    }

    /// If a tick is due, notes that it is being run, and gives the process's habit.
    pub fn tick(&mut self, os: &impl Os, ticker: Ticker) -> Option<Habit> {
        let now = os.now();
        let lateness = now.checked_sub(self.next_tick)?;
        self.next_tick = now + TICK;
        if ticker == Ticker::Timer {
            self.has_timer_until = now.saturating_add(self.keep_time / 2);
        } else if lateness > TICK && self.idle_time(os, now) > lateness / 2 {
            self.pauses_until = now.saturating_add(self.keep_time);
        }
        Some(match () {
            () if now < self.has_timer_until => Habit::RunsUpkeep,
            () if now < self.pauses_until => Habit::Pauses,
            () => Habit::StaysBusy,
        })
    }

    /// How long the process has been off the CPU since this was last asked. It tells a pause from a long
    /// computation, and is a system call.
    fn idle_time(&mut self, os: &impl Os, now: Duration) -> Duration {
        let cpu_time = os.process_time();
        let busy = cpu_time.saturating_sub(core::mem::replace(&mut self.cpu_time, cpu_time));
        now.saturating_sub(core::mem::replace(&mut self.read_at, now)).saturating_sub(busy)
    }
}
