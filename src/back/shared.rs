//! The page heap's accounting as threads share it: its lock, and the figures that are read without that.
//!
//! The lock is never held over a system call. No allocation or free waits long for a holder that is
//! starved of CPU time: an allocation falls back on a mapping, and a free is *deferred* to the next holder.

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicUsize, Ordering};

use super::accounting::Accounting;
use super::free_runs::LengthsHint;
use super::keeper::{Limits, Totals};
use super::records::RECORDS_PER_OPERATION;
use super::request::Obstacle;
use super::tuning::STARVED_AFTER;
use crate::metadata::deferred_spans::DeferredSpans;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::Pages;
use crate::metadata::pool::Block;
use crate::metadata::span::SpanRef;
use crate::metadata::span_notes::Arrival;
use crate::system::local::local;
use crate::system::lock::{Guard, RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

#[repr(align(128))]
pub(super) struct OwnLine<T>(pub T);

pub(super) struct Shared<O: 'static> {
    pub os: O,
    pub map: &'static PageMap,
    /// The heap whose limits this one's pages count against, if not its own.
    host: Option<&'static Self>,
    /// Copies from the accounting, which steady allocation and freeing leave unwritten.
    size: Relaxed<Pages>,
    hard_limit: Relaxed<Pages>,
    pub peak: Relaxed<Pages>,
    pub is_falling: Relaxed<bool>,
    /// Whether there is something to release, here or in the supplies.
    pub has_surplus: Relaxed<bool>,
    /// Pages that the accounting lacks: those of fallback mappings, and those of the heap that this one hosts.
    pub in_fallbacks: AtomicUsize,
    hosted: Relaxed<Pages>,
    /// The bytes inside spans that have gone back to the kernel. The accounting has them as in use.
    pub purged: AtomicUsize,
    /// The pages of the runs whose blocks are of a kind that leaves its pages unwritten.
    pub sparse: AtomicUsize,
    deferred: DeferredSpans,
    /// The most pages that may lie free in supplies.
    pub supplied: OwnLine<AtomicUsize>,
    /// A copy from the accounting, which every run that comes or goes changes.
    in_use: OwnLine<Relaxed<Pages>>,
    pub free_lengths: OwnLine<LengthsHint>,
    accounting: OwnLine<WatchedLock<Accounting>>,
}

/// The accounting, locked. Dropping this shows the keeper the new totals, so no change escapes the bound.
pub(super) struct Locked<'a, O: Os + 'static> {
    shared: &'a Shared<O>,
    guard: Guard<'a, Accounting>,
}

impl<O: Os> Shared<O> {
    pub const fn new(os: O, map: &'static PageMap, host: Option<&'static Self>) -> Self {
        Self {
            os,
            map,
            host,
            size: Relaxed::new(Pages::ZERO),
            hard_limit: Relaxed::new(Limits::NONE),
            peak: Relaxed::new(Pages::ZERO),
            is_falling: Relaxed::new(false),
            has_surplus: Relaxed::new(false),
            in_fallbacks: AtomicUsize::new(0),
            hosted: Relaxed::new(Pages::ZERO),
            purged: AtomicUsize::new(0),
            sparse: AtomicUsize::new(0),
            deferred: DeferredSpans::new(),
            supplied: OwnLine(AtomicUsize::new(0)),
            in_use: OwnLine(Relaxed::new(Pages::ZERO)),
            free_lengths: OwnLine(LengthsHint::new()),
            accounting: OwnLine(WatchedLock::new(Accounting::new(map))),
        }
    }

    pub fn is_guest(&self) -> bool {
        self.host.is_some()
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.accounting.0.raw()
    }

    #[inline]
    fn enter<'a>(&'a self, mut guard: Guard<'a, Accounting>) -> Locked<'a, O> {
        if !self.deferred.is_empty() {
            self.receive_deferred(&mut guard);
        }
        Locked { shared: self, guard }
    }

    #[cold]
    fn receive_deferred(&self, accounting: &mut Accounting) {
        for span in self.deferred.take_all() {
            // SAFETY: as the caller of `hand_in` promised.
            unsafe { accounting.receive(span, span.arrival()) };
        }
    }

    /// However long that takes.
    #[inline]
    pub fn lock(&self) -> Locked<'_, O> {
        self.enter(self.accounting.0.lock())
    }

    /// For reading statistics, which should not show in them.
    pub fn lock_uncounted(&self) -> Locked<'_, O> {
        self.enter(self.accounting.0.lock_uncounted())
    }

    #[inline]
    pub fn lock_unless_starved(&self) -> Option<Locked<'_, O>> {
        self.accounting.0.lock_unless_stalled(STARVED_AFTER).map(|guard| self.enter(guard))
    }

    /// The same, with enough spare records for one operation.
    #[inline]
    pub fn lock_with_records(&self) -> Result<Locked<'_, O>, Obstacle> {
        let mut locked = self.lock_unless_starved().ok_or(Obstacle::Starved)?;
        if !locked.has_records() {
            drop(locked);
            let block = Block::map(&self.os).ok_or(Obstacle::Refused)?;
            locked = self.lock();
            locked.space.records.pool.add(block);
        }
        Ok(locked)
    }

    /// The same for giving up address space, which is what makes room for more records.
    pub fn lock_with_reserve(&self) -> Option<Locked<'_, O>> {
        let has_reserve = |locked: &Locked<O>| locked.space.records.pool.spare() >= RECORDS_PER_OPERATION;
        self.lock_with_records().ok().or_else(|| Some(self.lock()).filter(has_reserve))
    }

    /// Gives a span to the accounting, now or by the next holder of the lock.
    ///
    /// # Safety
    /// As for [`Accounting::receive`].
    pub unsafe fn hand_in(&self, span: SpanRef, arrival: Arrival) {
        if let Some(mut locked) = self.lock_unless_starved() {
            // SAFETY: as the caller promises.
            return unsafe { locked.receive(span, arrival) };
        }
        span.set_arrival(arrival);
        self.deferred.push(span);
    }

    #[inline]
    fn elsewhere(&self) -> Pages {
        Pages(self.in_fallbacks.load(Ordering::Relaxed)) + self.hosted.get()
    }

    /// The pages that were in use or resident a moment ago.
    #[inline]
    pub fn size(&self) -> Pages {
        self.size.get() + self.elsewhere()
    }

    /// The pages that counted against the hard limit a moment ago.
    pub fn held(&self) -> Pages {
        (self.in_use.0.get() + self.elsewhere()).saturating_sub(self.purged())
    }

    /// The size without the pages that purging has returned.
    #[inline]
    pub fn net_size(&self) -> Pages {
        self.size().saturating_sub(self.purged())
    }

    #[inline]
    fn purged(&self) -> Pages {
        Pages::within(self.purged.load(Ordering::Relaxed))
    }

    /// The hard limit a moment ago.
    pub fn hard_limit(&self) -> Pages {
        self.host.unwrap_or(self).hard_limit.get()
    }
}

impl<O: Os> Locked<'_, O> {
    #[inline]
    pub fn totals(&self) -> Totals {
        let supplied = Pages(self.shared.supplied.0.load(Ordering::Relaxed));
        Totals {
            in_use: self.in_use,
            supplied,
            sparse: self.apart + Pages(self.shared.sparse.load(Ordering::Relaxed)),
            purged: self.shared.purged(),
            free: self.free(),
            eager: self.space.eager(self.in_use.saturating_sub(supplied)),
            pinned: self.space.pinned(),
            elsewhere: self.shared.elsewhere(),
        }
    }

    /// Whether the hard limit allows `more` pages to be in use.
    #[inline]
    pub fn admits(&self, more: Pages) -> bool {
        let own = (self.in_use + self.shared.elsewhere()).saturating_sub(self.shared.purged());
        let held = self.shared.host.map_or(own, Shared::net_size);
        let limit = self.shared.host.map_or(self.keeper.limits.hard, Shared::hard_limit);
        held + more <= limit || local().beyond_hard_limit.get()
    }

    /// Whether the bound cannot be held without the pages in supplies.
    pub fn needs_supplies(&self) -> bool {
        self.in_use > self.keeper.bound()
    }

    #[inline(never)]
    fn publish(&mut self) {
        let (shared, totals) = (self.shared, self.totals());
        debug_assert!(totals.in_use + totals.free <= self.mapped);
        self.keeper.review(totals);
        shared.in_use.0.set(totals.in_use);
        shared.free_lengths.0.set(self.space.placement.lengths());
        shared.size.set_if_changed(totals.in_use + totals.free);
        if let Some(host) = shared.host {
            host.hosted.set_if_changed((totals.in_use + totals.free).saturating_sub(totals.purged));
        }
        shared.hard_limit.set_if_changed(self.keeper.limits.hard);
        shared.peak.set_if_changed(self.keeper.dense_peak());
        shared.is_falling.set_if_changed(self.keeper.is_falling());
        shared.has_surplus.set_if_changed(self.keeper.surplus(totals).is_some() || self.needs_supplies());
    }
}

impl<O: Os> Drop for Locked<'_, O> {
    #[inline]
    fn drop(&mut self) {
        self.publish();
    }
}

impl<O: Os> Deref for Locked<'_, O> {
    type Target = Accounting;
    #[inline]
    fn deref(&self) -> &Accounting {
        &self.guard
    }
}

impl<O: Os> DerefMut for Locked<'_, O> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Accounting {
        &mut self.guard
    }
}
