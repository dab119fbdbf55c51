//! What the program has needed within the keep time, which is this period and the one before.

use core::time::Duration;

use super::Totals;
use crate::back::tuning::{FORCED_OUT_PER_GAP, KEPT_PER_FETCHED_AGAIN};
use crate::metadata::demand::Demand;
use crate::metadata::pages::Pages;

/// The pages in use, outside the supplies.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub in_all: Pages,
    /// Without the sparse pages.
    pub dense: Pages,
}

impl Use {
    #[inline]
    fn of(totals: Totals) -> Self {
        let in_all = totals.in_use.saturating_sub(totals.supplied);
        Self { in_all, dense: in_all.saturating_sub(totals.sparse) }
    }

    #[inline]
    fn max(self, other: Self) -> Self {
        Self { in_all: self.in_all.max(other.in_all), dense: self.dense.max(other.dense) }
    }
}

pub(super) struct History {
    /// Zero keeps nothing.
    pub keep_time: Duration,
    /// The number of this period, which wraps.
    pub period: u32,
    period_began: Duration,
    /// The most that was in use in each of the two periods.
    peaks: [Use; 2],
    demand: Demand,
    /// The room between blocks that the program has needed beyond the usual waste.
    pub gaps: Pages,
    /// The heap last grew for a run, which a gap could have served, and not for a mapping.
    grew_for_run: bool,
}

impl History {
    pub const fn new() -> Self {
        Self {
            keep_time: Duration::ZERO,
            period: 0,
            period_began: Duration::ZERO,
            peaks: [Use { in_all: Pages::ZERO, dense: Pages::ZERO }; 2],
            demand: Demand::NONE,
            gaps: Pages::ZERO,
            grew_for_run: true,
        }
    }

    pub fn start(&mut self, now: Duration, keep_time: Duration) {
        self.period_began = now;
        self.keep_time = keep_time;
    }

    #[inline]
    pub fn peak(&self) -> Use {
        self.peaks[0].max(self.peaks[1])
    }

    /// The free pages that the program is likely to come back for.
    #[inline]
    pub fn wanted(&self) -> Pages {
        Pages(self.demand.kept()) * KEPT_PER_FETCHED_AGAIN
    }

    /// Notes new pages for a run. Demand then stands at no more than `most`.
    #[inline]
    pub fn note_fetched(&mut self, pages: Pages, most: Pages) {
        self.grew_for_run = true;
        self.demand.note_fetched(pages.0, if self.keep_time.is_zero() { 0 } else { most.0 });
    }

    pub fn note_mapped(&mut self) {
        self.grew_for_run = false;
    }

    /// Notes released pages, which the ceiling may have `forced_out`.
    pub fn note_returned(&mut self, pages: Pages, forced_out: bool) {
        self.demand.note_returned(pages.0);
        if forced_out && self.grew_for_run {
            self.gaps += Pages(pages.0.div_ceil(FORCED_OUT_PER_GAP));
        }
    }

    #[inline]
    pub fn review(&mut self, totals: Totals) {
        self.peaks[0] = self.peaks[0].max(Use::of(totals));
        self.demand.note_held(totals.free.0);
    }

    /// Ends the periods that have passed by `now`, and says whether there were any.
    pub fn tick(&mut self, now: Duration, longest_period: Duration, totals: Totals) -> bool {
        let period = (self.keep_time / 2).min(longest_period).as_nanos().max(1);
        let passed = now.saturating_sub(self.period_began).as_nanos();
        self.period_began = now.saturating_sub(Duration::from_nanos((passed % period) as u64));
        // After three periods nothing is left to forget.
        for _ in 0..(passed / period).min(3) {
            self.period = self.period.wrapping_add(1);
            self.demand.age(totals.free.0);
            self.peaks = [Use::of(totals), self.peaks[0]];
            self.gaps = self.gaps.min((totals.in_use + totals.free).saturating_sub(self.peak().in_all));
        }
        passed >= period
    }

    pub fn forget(&mut self) {
        self.demand = Demand::NONE;
        self.gaps = Pages::ZERO;
    }
}
