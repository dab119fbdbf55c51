//! How many free pages the heap keeps. This is arithmetic only, on a clock that the caller gives.
//!
//! | the heap's size is | free pages |
//! |---|---|
//! | above [the ceiling](Keeper::ceiling) or a limit | go first, whatever that breaks |
//! | below them | stay as far as the program has come back for them, by the rule of [`Demand`] |
//!
//! The ceiling starts close to the peak use, and never passes [the bound](Keeper::bound). Free pages that
//! nothing keeps go once they have lain through a tick. Calls release them sooner, from [`SLACK`] on, if the
//! heap is growing or nothing ticks on time.

use core::time::Duration;

use super::tuning::{
    FORCED_PER_LEEWAY, IN_USE_PER_SCATTERED_FREE, PEAK_PER_USUAL_WASTE, SLACK, SPIKE_PER_KEPT,
};
use crate::metadata::demand::Demand;
use crate::metadata::pages::Pages;

/// Bounds on the pages that are in use or resident.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Above this, free pages beyond a working reserve go back to the kernel at once.
    pub soft: Pages,
    /// Allocation fails rather than pass this.
    pub hard: Pages,
}

impl Limits {
    pub const NONE: Pages = Pages::within(usize::MAX);
}

/// How much breaking huge pages is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Break them only while many free pages are scattered among those in use, and the keeper is not patient.
    Routine,
    /// Break as many as it takes.
    Pressing,
}

/// The heap's pages at one moment. Its size is `in_use + free`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Handed out, to the program or to a cache.
    pub in_use: Pages,
    /// The most of those that may lie free in supplies.
    pub supplied: Pages,
    /// Free and backed, kept mappings included.
    pub free: Pages,
    /// Pages outside this heap that count against the limits.
    pub elsewhere: Pages,
}

pub struct Keeper {
    pub limits: Limits,
    /// How long what the program came back for is kept: two periods. Zero keeps nothing.
    keep_time: Duration,
    /// Free pages that the program has asked the heap to keep, even above the bound.
    pub reserved: Pages,
    /// Pages that count as backed and are known not to be. The soft limit leaves them out.
    pub untouched: Pages,
    /// Something calls [`Self::tick`] on time, so frees need not release.
    pub timed: bool,
    /// Huge pages are worth more than memory: the ceiling is near the bound, and idle pages wait to break one.
    pub spares_huge_pages: bool,
    /// The last tick that found few idle pages, and whether that was lately.
    dense_at: Duration,
    was_dense: bool,
    /// The number of this period, which wraps.
    pub period: u32,
    period_began: Duration,
    /// The most that was in use in this period, and in the one before.
    peaks: [Pages; 2],
    /// What the ceiling has been raised by, and whether the heap was above it at the last review.
    leeway: Pages,
    overshoots: bool,
    /// The heap last grew for a block with its own mapping, which no gap could have served.
    grew_by_mapping: bool,
    demand: Demand,
    /// The fewest free pages since the last tick.
    unneeded: Pages,
    /// Pages that are to be released, and have not been yet.
    due: Pages,
    /// What calls have released since the heap last grew, unless a whole tick has passed without any.
    fallen: Pages,
    fallen_at_tick: Pages,
    has_grown: bool,
    /// What was in use when the heap last grew.
    use_at_growth: Pages,
    /// Free pages that were left in their huge pages since the last tick.
    spared: Pages,
    /// Free pages that the kernel would not release in this period.
    refused: Pages,
}

impl Keeper {
    pub const fn new() -> Self {
        Self {
            limits: Limits { soft: Limits::NONE, hard: Limits::NONE },
            keep_time: Duration::ZERO,
            reserved: Pages::ZERO,
            untouched: Pages::ZERO,
            timed: false,
            spares_huge_pages: false,
            dense_at: Duration::ZERO,
            was_dense: true,
            period: 0,
            period_began: Duration::ZERO,
            peaks: [Pages::ZERO; 2],
            leeway: Pages::ZERO,
            overshoots: false,
            grew_by_mapping: false,
            demand: Demand::NONE,
            unneeded: Pages::ZERO,
            due: Pages::ZERO,
            fallen: Pages::ZERO,
            fallen_at_tick: Pages::ZERO,
            has_grown: false,
            use_at_growth: Pages::ZERO,
            spared: Pages::ZERO,
            refused: Pages::ZERO,
        }
    }

    /// Starts the clock.
    pub fn start(&mut self, now: Duration, keep_time: Duration) {
        (self.period_began, self.dense_at, self.keep_time) = (now, now, keep_time);
    }

    /// The most that was in use within the keep time.
    #[inline]
    pub fn peak(&self) -> Pages {
        self.peaks[0].max(self.peaks[1])
    }

    /// Free memory never takes the heap above this.
    #[inline]
    pub fn bound(&self) -> Pages {
        self.peak() + self.peak() / 2 + SLACK + self.reserved
    }

    /// What good placement leaves free, in a heap with this peak use.
    #[inline]
    pub fn usual_waste(peak: Pages) -> Pages {
        peak / PEAK_PER_USUAL_WASTE + SLACK
    }

    /// The size that the heap is held to. Free pages above it have not served the requests that made the heap
    /// grow, as after a change of phase. Each that one run forces out of another raises it a little, so a
    /// program that needs gaps between its blocks soon stops faulting.
    #[inline]
    fn ceiling(&self) -> Pages {
        let spared = if self.spares_huge_pages { self.peak() / 2 } else { Pages::ZERO };
        let waste = (Self::usual_waste(self.peak()) + self.leeway).max(spared);
        self.bound().min(self.peak() + waste + self.reserved)
    }

    /// The free pages that there is a reason to keep: twice those that had to be fetched again. A job that
    /// comes back finds part of its memory in caches, and never places its blocks quite as before.
    #[inline]
    pub fn kept(&self) -> Pages {
        Pages(2 * self.demand.kept()).max(self.reserved)
    }

    /// Whether huge pages stay whole for now, however many free pages lie in them. Only a timer can end that.
    pub fn is_patient(&self) -> bool {
        self.spares_huge_pages && self.timed && self.was_dense
    }

    /// Whether later ticks will release free pages, unless demand comes back.
    pub fn keeps_for_now(&self, totals: Totals) -> bool {
        self.kept().min(totals.free) > self.reserved
            || (self.is_patient()
                && self.idle(totals, totals.free) > totals.in_use / IN_USE_PER_SCATTERED_FREE)
    }

    /// Whether frees are releasing pages as they come.
    #[inline]
    pub fn is_falling(&self) -> bool {
        self.fallen > Pages::ZERO
    }

    /// Notes that the kernel is to back `pages` more.
    #[inline]
    pub fn note_fetched(&mut self, pages: Pages) {
        if pages > Pages::ZERO {
            (self.has_grown, self.grew_by_mapping, self.fallen) = (true, false, Pages::ZERO);
            self.demand.note_fetched(pages.0, if self.keep_time.is_zero() { 0 } else { self.bound().0 });
        }
    }

    /// The same for a block's own mapping.
    pub fn note_mapped(&mut self, pages: Pages) {
        self.note_fetched(pages);
        self.grew_by_mapping = true;
    }

    /// Notes that free runs have been released.
    pub fn note_returned(&mut self, pages: Pages) {
        self.note_unmapped(pages);
        if self.overshoots && !self.grew_by_mapping {
            self.leeway += Pages(pages.0.div_ceil(FORCED_PER_LEEWAY));
        }
    }

    /// The same for a freed block's own mapping.
    pub fn note_unmapped(&mut self, pages: Pages) {
        self.demand.note_returned(pages.0);
        self.due = self.due.saturating_sub(pages);
    }

    pub fn note_refused(&mut self, pages: Pages) {
        self.refused += pages;
    }

    /// Notes that what is due would break huge pages, and is not worth that.
    pub fn spare(&mut self, free: Pages) {
        (self.spared, self.due) = (free, Pages::ZERO);
    }

    /// Takes in the totals after any change.
    #[inline]
    pub fn review(&mut self, totals: Totals) {
        self.peaks[0] = self.peaks[0].max(totals.in_use.saturating_sub(totals.supplied));
        self.overshoots = totals.in_use + totals.free > self.ceiling();
        self.demand.note_held(totals.free.0);
        self.unneeded = self.unneeded.min(totals.free);
        self.spared = self.spared.min(totals.free);
        let (has_grown, idle) = (core::mem::take(&mut self.has_grown), self.idle(totals, totals.free));
        self.use_at_growth = if has_grown { totals.in_use } else { self.use_at_growth };
        self.due = self.due.min(idle);
        let enough = if self.is_falling() { Pages::HUGE } else { SLACK };
        if (has_grown || !self.timed) && idle.saturating_sub(self.spared.max(self.due)) >= enough {
            self.fallen += if has_grown { Pages::ZERO } else { idle - self.due };
            self.due = idle;
            if self.fallen > Pages(self.demand.kept()) * SPIKE_PER_KEPT {
                self.demand.keep_nothing();
            }
        }
    }

    /// The part of `free` that there is no reason to keep. A growing heap is about to use the rest of its
    /// newest huge page.
    #[inline]
    fn idle(&self, totals: Totals, free: Pages) -> Pages {
        let growth = if self.is_falling() { Pages::ZERO } else { Pages::HUGE.min(totals.in_use / 2) };
        free.saturating_sub(self.kept() + self.refused + growth)
    }

    /// What should be released now.
    #[inline]
    pub fn surplus(&self, totals: Totals) -> Option<(Pages, Urgency)> {
        let size = totals.in_use + totals.free;
        if (size > self.ceiling() || size + totals.elsewhere > self.limits.soft.min(self.limits.hard))
            && let pages = self.excess(totals).min(totals.free.saturating_sub(self.refused))
            && pages > Pages::ZERO
        {
            return Some((pages, Urgency::Pressing));
        }
        (self.due > Pages::ZERO).then_some((self.due, Urgency::Routine))
    }

    /// How far the heap is above the ceiling or a limit, in whole huge pages.
    #[cold]
    fn excess(&self, Totals { in_use, free, elsewhere, .. }: Totals) -> Pages {
        let Limits { soft, hard } = self.limits;
        let over = |size: Pages, limit| size.saturating_sub(limit).round_up(Pages::HUGE);
        // A working reserve stays, unless the heap has to grow in spite of it.
        let room = (self.use_at_growth + (self.use_at_growth / 32).max(Pages::HUGE)).saturating_sub(in_use);
        let reserve = self.kept().min(soft / 4).min(room);
        let size = in_use + free;
        let over_soft =
            over((size + elsewhere).saturating_sub(self.untouched), soft).min(free.saturating_sub(reserve));
        let over_soft = if over_soft >= Pages::HUGE.min(soft / 4) { over_soft } else { Pages::ZERO };
        over(size, self.ceiling()).max(over(size + elsewhere, hard)).max(over_soft)
    }

    /// Lets time pass until `now`, in periods of half the keep time and at most `longest_period`.
    pub fn tick(&mut self, now: Duration, longest_period: Duration, totals: Totals) {
        let period = (self.keep_time / 2).min(longest_period).as_nanos().max(1);
        let passed = now.saturating_sub(self.period_began).as_nanos();
        self.period_began = now.saturating_sub(Duration::from_nanos((passed % period) as u64));
        // After three periods nothing is left to forget.
        for _ in 0..(passed / period).min(3) {
            self.period = self.period.wrapping_add(1);
            self.demand.age(totals.free.0);
            self.peaks = [totals.in_use.saturating_sub(totals.supplied), self.peaks[0]];
            self.leeway = self.leeway.min((totals.in_use + totals.free).saturating_sub(self.peak()));
            self.refused = Pages::ZERO;
        }
        if self.fallen == self.fallen_at_tick {
            self.fallen = Pages::ZERO;
        }
        (self.fallen_at_tick, self.spared) = (self.fallen, Pages::ZERO);
        let idle = self.idle(totals, self.unneeded);
        self.dense_at = if idle <= totals.in_use / IN_USE_PER_SCATTERED_FREE { now } else { self.dense_at };
        self.was_dense = now.saturating_sub(self.dense_at) < self.keep_time / 4;
        self.due = self.due.max(idle);
        self.unneeded = totals.free;
    }

    /// Forgets what demand has taught.
    pub fn forget(&mut self) {
        (self.demand, self.leeway, self.refused) = (Demand::NONE, Pages::ZERO, Pages::ZERO);
    }
}

#[cfg(test)]
mod tests;
