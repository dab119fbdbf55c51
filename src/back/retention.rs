//! How many free pages the page heap keeps: the rule of [`Demand`], applied to the kernel's pages.
//! This is bookkeeping only.

use super::books::Limits;
use super::tuning::{
    FETCHED_PER_CACHED, IN_USE_PER_SCATTERED_FREE, REFETCHED_PER_TICK, SOFT_LIMIT_PER_RESERVE,
    SPIKE_PER_KEPT, SURPLUS_TO_ACT_ON, SURPLUS_TO_MAKE_WAY,
};
use crate::metadata::demand::Demand;
use crate::metadata::pages::Pages;

/// How much breaking huge pages is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Break them only while many free pages are scattered among those in use.
    Routine,
    /// Break as many as it takes.
    Pressing,
}

/// The heap's pages after an operation.
#[derive(Clone, Copy)]
pub(super) struct Totals {
    pub in_use: Pages,
    pub free: Pages,
    /// Pages outside the books that count against the limits.
    pub elsewhere: Pages,
    /// What the operation added to `in_use + free`.
    pub grown: Pages,
}

pub(super) struct Retention {
    demand: Demand,
    /// The most that was in use when the heap had to fetch pages again. Free pages take the heap no
    /// higher than this and the gaps: beyond, those that fit no request make way for new ones.
    peak: Pages,
    /// The room for gaps between blocks. It grows only while making way costs too many faults.
    gaps: Pages,
    /// What was fetched again since the last tick without a new peak.
    refetched: Pages,
    /// The fewest free pages since the last tick.
    unneeded: Pages,
    /// Free pages that the kernel would not release in this period, so that asking is of no use.
    refused: Pages,
    /// Free pages that were left in their huge pages since the last tick, likewise.
    scattered: Pages,
    /// What frees have released in the fall that is under way. A fetch ends it, and so does a tick with
    /// no such release.
    fallen: Pages,
    fell_since_tick: bool,
    /// Pages that count as backed and are known not to be. The soft limit leaves them out.
    pub untouched: Pages,
    /// A thread releases the surplus on time, so frees need not.
    pub timed: bool,
    /// False if nothing is to be kept for a program that comes back.
    pub learns: bool,
}

impl Retention {
    pub const fn new() -> Self {
        Self {
            demand: Demand::NONE,
            peak: Pages::ZERO,
            gaps: Pages::ZERO,
            refetched: Pages::ZERO,
            unneeded: Pages::ZERO,
            refused: Pages::ZERO,
            scattered: Pages::ZERO,
            fallen: Pages::ZERO,
            fell_since_tick: false,
            untouched: Pages::ZERO,
            timed: false,
            learns: true,
        }
    }

    /// The free pages that demand has come back for, with room for those that it found in caches.
    #[inline]
    pub fn kept(&self, in_use: Pages) -> Pages {
        let fetched = Pages(self.demand.kept());
        (fetched + fetched / FETCHED_PER_CACHED).min((self.peak + self.gaps).saturating_sub(in_use))
    }

    /// Whether frees are releasing pages as they come.
    #[inline]
    pub fn is_falling(&self) -> bool {
        self.fallen > Pages::ZERO
    }

    #[inline]
    pub fn note_free(&mut self, free: Pages) {
        self.demand.note_held(free.0);
        self.unneeded = self.unneeded.min(free);
        self.scattered = self.scattered.min(free);
    }

    pub fn note_fetched(&mut self, pages: Pages, in_use: Pages) {
        self.fallen = Pages::ZERO;
        let again = Pages(if self.learns { self.demand.note_fetched(pages.0, usize::MAX) } else { 0 });
        if again > Pages::ZERO {
            let for_gaps = again.saturating_sub(in_use.saturating_sub(self.peak));
            (self.peak, self.refetched) = (self.peak.max(in_use), self.refetched + for_gaps);
            self.gaps += for_gaps.min(self.refetched.saturating_sub(REFETCHED_PER_TICK));
        }
    }

    pub fn note_returned(&mut self, pages: Pages) {
        self.demand.note_returned(pages.0);
    }

    pub fn note_refused(&mut self, pages: Pages) {
        self.refused += pages;
    }

    pub fn note_scattered(&mut self, pages: Pages) {
        self.scattered += pages;
    }

    /// Ends `periods` periods of the rule.
    pub fn age(&mut self, periods: usize, free: Pages) {
        // After three, nothing is left to forget.
        (0..periods.min(3)).for_each(|_| self.demand.age(free.0));
        self.refused = Pages::ZERO;
        if self.demand.kept() == 0 {
            (self.peak, self.gaps) = (Pages::ZERO, Pages::ZERO);
        }
    }

    pub fn forget(&mut self) {
        self.demand = Demand::NONE;
        self.age(1, Pages::ZERO);
    }

    /// The pages that have lain free since the last tick, and that there is no reason to keep.
    pub fn tick(&mut self, in_use: Pages, free: Pages) -> Pages {
        (self.scattered, self.refetched) = (Pages::ZERO, Pages::ZERO);
        if !core::mem::take(&mut self.fell_since_tick) {
            self.fallen = Pages::ZERO;
        }
        // A growing heap is about to use the rest of its newest huge page.
        let wanted = self.kept(in_use) + self.refused + Pages::HUGE.min(in_use / 2);
        core::mem::replace(&mut self.unneeded, free).saturating_sub(wanted)
    }

    /// What the operation that just ran must release before it returns.
    #[inline]
    pub fn surplus(&mut self, totals: Totals, limits: Limits) -> Option<(Pages, Urgency)> {
        let backed = totals.in_use + totals.free + totals.elsewhere;
        if backed > limits.soft.min(limits.hard)
            && let Some(pages) = self.over_limits(totals, limits)
        {
            return Some((pages, Urgency::Pressing));
        }
        let Totals { in_use, free, grown, .. } = totals;
        if self.timed && grown == Pages::ZERO {
            return None;
        }
        let left = Pages::HUGE.max(self.scattered.min(in_use / IN_USE_PER_SCATTERED_FREE));
        let surplus = free.saturating_sub(self.kept(in_use) + self.refused + left);
        let enough = match (grown > Pages::ZERO, self.is_falling()) {
            (true, _) => SURPLUS_TO_MAKE_WAY,
            (false, true) => Pages::HUGE,
            (false, false) => SURPLUS_TO_ACT_ON,
        };
        if surplus < enough {
            return None;
        }
        if grown > Pages::ZERO {
            // The free pages did not fit. As many make way for the new ones.
            return Some((surplus.min(grown.round_up(Pages::HUGE)), Urgency::Routine));
        }
        (self.fallen, self.fell_since_tick) = (self.fallen + surplus, true);
        if self.fallen.0 > SPIKE_PER_KEPT * self.demand.kept() {
            self.demand.keep_nothing();
        }
        Some((surplus, Urgency::Routine))
    }

    #[cold]
    fn over_limits(
        &self,
        Totals { in_use, free, elsewhere, grown }: Totals,
        limits: Limits,
    ) -> Option<Pages> {
        let backed = in_use + free + elsewhere;
        let mut reserve = self.kept(in_use).min(limits.soft / SOFT_LIMIT_PER_RESERVE);
        if grown > Pages::ZERO {
            // The reserve did not serve this request, so it must not raise the peak.
            reserve = reserve.min(Pages::HUGE * 2 + in_use / IN_USE_PER_SCATTERED_FREE);
        }
        let over_soft =
            backed.saturating_sub(self.untouched).saturating_sub(limits.soft).round_up(Pages::HUGE);
        let over_soft = over_soft.min(free.saturating_sub(reserve + self.refused));
        // Above the soft limit it waits for enough to be worth a system call.
        let pages = (backed.saturating_sub(limits.hard).round_up(Pages::HUGE).min(free))
            .max(if over_soft >= Pages::HUGE { over_soft } else { Pages::ZERO });
        (pages > Pages::ZERO).then_some(pages)
    }
}
