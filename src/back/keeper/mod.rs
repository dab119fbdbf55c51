//! How many free pages the heap keeps. This is arithmetic only, on a clock that the caller gives.
//!
//! [`Keeper::target`] gives two figures from the [`History`] and the limits. Free pages above the *largest size*
//! go at once. Below it, those beyond the *kept* pages are idle, and the [`Pacer`] says when they go.

mod history;
mod pacer;
#[cfg(test)]
mod tests;

use core::time::Duration;

use self::history::History;
use self::pacer::Pacer;
use super::tuning::{IN_USE_PER_SCATTERED_FREE, KEPT_WITHOUT_TIMER, PEAK_PER_USUAL_WASTE, SLACK};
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
    /// Break them only if [many free pages are scattered](Keeper::breaks_huge_pages).
    Routine,
    /// Break as many as it takes.
    Pressing,
}

/// What should go back to the kernel now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Surplus {
    /// These many free pages are to be released.
    Release(Pages, Urgency),
    /// These many are to stay, but as lazy pages: the kernel may take them when it needs them.
    MakeLazy(Pages),
}

/// What a process with no upkeep thread has been seen to do within half the keep time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    /// It calls `upkeep()`, so its own timer will end any keeping.
    RunsUpkeep,
    /// It has paused. It may do so again, for good, so it keeps nothing.
    Pauses,
    /// It has run without a pause. What it keeps beyond [`KEPT_WITHOUT_TIMER`] is lazy.
    StaysBusy,
}

/// The heap's pages at one moment. Its size is `in_use + free`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Handed out, to the program or to a cache.
    pub in_use: Pages,
    /// The most of those that may lie free in supplies.
    pub supplied: Pages,
    /// Those that may well be unwritten: blocks' own mappings, and blocks that were given clean pages.
    pub sparse: Pages,
    /// Those that purging has returned. They count against no limit.
    pub purged: Pages,
    /// Free and backed.
    pub free: Pages,
    /// Those of the free pages that count towards [`KEPT_WITHOUT_TIMER`].
    pub eager: Pages,
    /// Those that cannot be released, since each shares a larger page of the kernel's with a live block.
    pub pinned: Pages,
    /// Pages outside this heap that count against the limits.
    pub elsewhere: Pages,
}

impl Totals {
    /// The free pages that are not worth breaking huge pages for.
    fn scattered(self) -> Pages {
        self.in_use.saturating_sub(self.sparse) / IN_USE_PER_SCATTERED_FREE
    }
}

/// What the heap should hold.
#[derive(Clone, Copy)]
struct Target {
    /// Free pages never take the heap above this.
    largest_size: Pages,
    /// The free pages that there is a reason to keep.
    kept: Pages,
}

pub struct Keeper {
    pub limits: Limits,
    /// Free pages that the program has asked the heap to keep, even above the bound.
    pub reserved: Pages,
    /// Pages that count as backed and are known not to be. The soft limit leaves them out.
    pub untouched: Pages,
    /// The upkeep thread calls [`Self::tick`] on time, so frees need not release.
    pub timed: bool,
    pub habit: Habit,
    /// Huge pages are worth more than memory: the ceiling is the bound, and idle pages wait to break one.
    pub spares_huge_pages: bool,
    history: History,
    pacer: Pacer,
}

impl Keeper {
    pub const fn new() -> Self {
        Self {
            limits: Limits { soft: Limits::NONE, hard: Limits::NONE },
            reserved: Pages::ZERO,
            untouched: Pages::ZERO,
            timed: false,
            habit: Habit::StaysBusy,
            spares_huge_pages: false,
            history: History::new(),
            pacer: Pacer::new(),
        }
    }

    /// Starts the clock.
    pub fn start(&mut self, now: Duration, keep_time: Duration) {
        self.history.start(now, keep_time);
        self.pacer.note_dense(now);
    }

    /// The most that was in use within the keep time, without the sparse pages. Only this earns the heap free pages.
    #[inline]
    pub fn dense_peak(&self) -> Pages {
        self.history.peak().dense
    }

    /// The number of this period, which wraps.
    pub fn period(&self) -> u32 {
        self.history.period
    }

    /// Free memory never takes the heap above this.
    #[inline]
    pub fn bound(&self) -> Pages {
        self.history.peak().in_all + self.dense_peak() / 2 + SLACK + self.reserved
    }

    /// What good placement leaves free, in a heap with this peak use.
    #[inline]
    pub fn usual_waste(peak: Pages) -> Pages {
        peak / PEAK_PER_USUAL_WASTE + SLACK
    }

    /// The size that the heap is held to: its peak use and the usual waste, plus the gaps that the program has
    /// been seen to need. The free pages of an earlier phase often fit no request of the next.
    #[inline]
    fn ceiling(&self) -> Pages {
        let gaps = if self.spares_huge_pages { self.dense_peak() } else { self.history.gaps };
        self.bound()
            .min(self.history.peak().in_all + Self::usual_waste(self.dense_peak()) + gaps + self.reserved)
    }

    /// The whole policy.
    #[inline]
    fn target(&self, totals: Totals) -> Target {
        let Limits { soft, hard } = self.limits;
        let may_wait_for_good = !self.timed && self.habit == Habit::Pauses;
        let kept = if may_wait_for_good { Pages::ZERO } else { self.history.wanted() }.max(self.reserved);
        let size_at = |limit: Pages| (limit + totals.purged).saturating_sub(totals.elsewhere);
        // A process that lives above its soft limit still has a working reserve, or it would fault at every turn.
        // A heap that has to grow in spite of it has no use for one.
        let room = (self.pacer.use_at_growth + self.pacer.use_at_growth / 32).saturating_sub(totals.in_use);
        let working_reserve = kept.min(soft / 4).min(room) + Pages::HUGE.min(soft / 4);
        let soft_size = (size_at(soft) + self.untouched).max(totals.in_use + working_reserve);
        Target { largest_size: self.ceiling().min(size_at(hard)).min(soft_size), kept }
    }

    /// What should go back now.
    #[inline]
    pub fn surplus(&self, totals: Totals) -> Option<Surplus> {
        let excess = (totals.in_use + totals.free).saturating_sub(self.target(totals).largest_size);
        let excess = excess.round_up(Pages::HUGE).min(self.pacer.releasable(totals));
        if excess > Pages::ZERO {
            Some(Surplus::Release(excess, Urgency::Pressing))
        } else if self.pacer.due > Pages::ZERO {
            Some(Surplus::Release(self.pacer.due, Urgency::Routine))
        } else if !self.timed && self.habit != Habit::RunsUpkeep {
            self.pacer.due_lazily(totals, KEPT_WITHOUT_TIMER + self.reserved).map(Surplus::MakeLazy)
        } else {
            None
        }
    }

    /// Whether huge pages stay whole for now, however many free pages lie in them. Only a timer can end that.
    fn is_patient(&self) -> bool {
        self.spares_huge_pages && self.timed && self.pacer.was_dense
    }

    /// Whether a routine release may break huge pages.
    pub fn breaks_huge_pages(&self, totals: Totals) -> bool {
        !self.is_patient() && totals.free > totals.scattered()
    }

    /// Whether later ticks will release free pages, unless demand comes back.
    pub fn keeps_for_now(&self, totals: Totals) -> bool {
        let kept = self.target(totals).kept;
        let is_scattered = self.pacer.idle(totals, kept) > totals.scattered();
        kept.min(totals.free) > self.reserved || (self.is_patient() && is_scattered)
    }

    /// Whether frees are releasing pages as they come.
    #[inline]
    pub fn is_falling(&self) -> bool {
        self.pacer.is_falling
    }

    /// Notes that the kernel is to back `pages` more of the heap's runs.
    #[inline]
    pub fn note_fetched(&mut self, pages: Pages) {
        if pages > Pages::ZERO {
            self.pacer.note_growth();
            self.history.note_fetched(pages, self.bound());
        }
    }

    /// Notes that a block has got a mapping of its own, or a longer one. No free page could have served it.
    pub fn note_mapped(&mut self) {
        self.pacer.note_growth();
        self.history.note_mapped();
    }

    /// Notes that free runs have been released from a heap with these totals.
    pub fn note_returned(&mut self, pages: Pages, before: Totals) {
        self.history.note_returned(pages, before.in_use + before.free > self.ceiling());
        self.pacer.due = self.pacer.due.saturating_sub(pages);
    }

    /// Notes free pages that the kernel would not release.
    pub fn note_refused(&mut self, pages: Pages) {
        self.pacer.refused += pages;
    }

    /// Notes that no free run is fit for this surplus.
    pub fn put_off(&mut self, surplus: Surplus, totals: Totals) {
        self.pacer.put_off(surplus, totals);
    }

    /// Takes in the totals after any change.
    #[inline]
    pub fn review(&mut self, totals: Totals) {
        self.history.review(totals);
        self.pacer.review(totals, self.target(totals).kept, self.timed);
    }

    /// Lets time pass until `now`, in periods of half the keep time and at most `longest_period`.
    pub fn tick(&mut self, now: Duration, longest_period: Duration, totals: Totals) {
        if self.history.tick(now, longest_period, totals) {
            self.pacer.refused = Pages::ZERO;
        }
        self.pacer.tick(now, self.history.keep_time, totals, self.target(totals).kept);
    }

    /// Forgets what the program has come back for.
    pub fn forget(&mut self) {
        self.history.forget();
        self.pacer.refused = Pages::ZERO;
    }
}
