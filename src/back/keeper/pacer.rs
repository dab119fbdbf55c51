//! When idle pages go: the free pages that there is no reason to keep.
//!
//! They go once they have lain through a tick. If the heap is growing, or no thread ticks, calls release them
//! sooner: from [`SLACK`] on, and then each huge page's worth for as long as the heap goes on falling.

use core::time::Duration;

use super::{Surplus, Totals};
use crate::back::tuning::SLACK;
use crate::metadata::pages::Pages;

pub(super) struct Pacer {
    /// Pages that are to be released, and have not been yet.
    pub due: Pages,
    /// Free pages that the kernel would not release in this period.
    pub refused: Pages,
    /// The fewest free pages since the last tick.
    unneeded: Pages,
    has_grown: bool,
    /// What was in use when the heap last grew.
    pub use_at_growth: Pages,
    /// Frees have made pages due since the heap last grew, and since the last tick. A tick without any ends a fall.
    pub is_falling: bool,
    fell_since_tick: bool,
    /// Free pages that were left since the last tick because they fill no huge page: those that were due, and
    /// those that were to be made lazy.
    put_off: Pages,
    put_off_lazily: Pages,
    /// The last tick that found few idle pages, and whether that was within a quarter of the keep time.
    dense_at: Duration,
    pub was_dense: bool,
}

impl Pacer {
    pub const fn new() -> Self {
        Self {
            due: Pages::ZERO,
            refused: Pages::ZERO,
            unneeded: Pages::ZERO,
            has_grown: false,
            use_at_growth: Pages::ZERO,
            is_falling: false,
            fell_since_tick: false,
            put_off: Pages::ZERO,
            put_off_lazily: Pages::ZERO,
            dense_at: Duration::ZERO,
            was_dense: true,
        }
    }

    #[inline]
    pub fn releasable(&self, totals: Totals) -> Pages {
        totals.free.saturating_sub(self.refused + totals.pinned)
    }

    /// The free pages beyond those that are `kept`. A growing heap is about to use the rest of its newest huge page.
    #[inline]
    pub fn idle(&self, totals: Totals, kept: Pages) -> Pages {
        let growth = if self.is_falling { Pages::ZERO } else { Pages::HUGE.min(totals.in_use / 2) };
        self.releasable(totals).saturating_sub(kept + growth)
    }

    /// The free pages that are to be made lazy, so that at most `allowed` are not.
    #[inline]
    pub fn due_lazily(&self, totals: Totals, allowed: Pages) -> Option<Pages> {
        (totals.eager >= allowed.max(self.put_off_lazily) + Pages::HUGE).then(|| totals.eager - allowed)
    }

    #[inline]
    pub fn note_growth(&mut self) {
        self.has_grown = true;
        self.is_falling = false;
    }

    pub fn note_dense(&mut self, now: Duration) {
        self.dense_at = now;
    }

    pub fn put_off(&mut self, surplus: Surplus, totals: Totals) {
        match surplus {
            Surplus::MakeLazy(_) => self.put_off_lazily = totals.eager,
            Surplus::Release(..) => {
                self.put_off = totals.free;
                self.due = Pages::ZERO;
            }
        }
    }

    #[inline]
    pub fn review(&mut self, totals: Totals, kept: Pages, is_timed: bool) {
        self.unneeded = self.unneeded.min(totals.free);
        self.put_off = self.put_off.min(totals.free);
        self.put_off_lazily = self.put_off_lazily.min(totals.eager);
        let (has_grown, idle) = (core::mem::take(&mut self.has_grown), self.idle(totals, kept));
        self.due = self.due.min(idle);
        if has_grown {
            self.use_at_growth = totals.in_use;
        }
        let enough = if self.is_falling { Pages::HUGE } else { SLACK };
        if (has_grown || !is_timed) && idle.saturating_sub(self.put_off.max(self.due)) >= enough {
            self.is_falling = !has_grown;
            self.fell_since_tick = true;
            self.due = idle;
        }
    }

    pub fn tick(&mut self, now: Duration, keep_time: Duration, totals: Totals, kept: Pages) {
        self.is_falling &= core::mem::take(&mut self.fell_since_tick);
        self.put_off = Pages::ZERO;
        self.put_off_lazily = Pages::ZERO;
        let idle = self.idle(Totals { free: self.unneeded, ..totals }, kept);
        if idle <= totals.scattered() {
            self.note_dense(now);
        }
        self.was_dense = now.saturating_sub(self.dense_at) < keep_time / 4;
        self.due = self.due.max(idle);
        self.unneeded = totals.free;
    }
}
