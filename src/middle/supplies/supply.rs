//! One arena's supply: its lock, and the figures that are read without it.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::stock::{Home, MOST_SUPPLIED, Stock};
use crate::back::request::{Request, Run};
use crate::back::tuning::STARVED_AFTER;
use crate::metadata::deferred_spans::DeferredSpans;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::IfHeld;
use crate::middle::tuning::LONGEST_SUPPLIED;
use crate::system::lock::{Guard, RawLock, WatchedLock};
use crate::system::relaxed::Relaxed;

/// What an arena stores of its supply. All zeroes is empty.
#[repr(C, align(64))]
pub struct SupplyState {
    /// Copies of the pages in stock, and of the length of the longest run.
    pages: Relaxed<Pages>,
    longest: Relaxed<Pages>,
    /// Runs that were freed while the lock was held, and their pages. The page heap has been told of them.
    deferred: DeferredSpans,
    deferred_pages: AtomicUsize,
    stock: WatchedLock<Stock>,
}

impl SupplyState {
    /// The pages that it held a moment ago.
    #[inline]
    pub fn pages(&self) -> Pages {
        self.pages.get() + Pages(self.deferred_pages.load(Ordering::Relaxed))
    }

    /// The longest run that it may have had a moment ago.
    #[inline]
    pub fn longest(&self) -> Pages {
        self.longest.get().max(Pages(self.deferred_pages.load(Ordering::Relaxed)))
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.stock.raw()
    }
}

/// A supply. While a starved thread holds its lock, allocations and frees go to the page heap.
pub struct Supply<'a, P: 'static> {
    pub state: &'a SupplyState,
    pub(super) home: Home<P>,
}

impl<'a, P: PageSource> Supply<'a, P> {
    /// Whether a supply serves such requests, and takes such runs back.
    #[inline]
    pub fn suits(&self, pages: Pages, align: Pages) -> bool {
        pages <= LONGEST_SUPPLIED && align == Pages::ONE
    }

    #[inline]
    pub(super) fn try_lock(&self) -> Option<Guard<'a, Stock>> {
        self.state.stock.try_lock()
    }

    #[inline]
    pub(super) fn lock_unless_starved(&self) -> Option<Guard<'a, Stock>> {
        self.state.stock.lock_unless_stalled(STARVED_AFTER)
    }

    /// If the caller got the lock, takes in the deferred runs, runs `work` and publishes the figures.
    #[inline]
    pub(super) fn with_stock<T>(
        &self,
        lock: Option<Guard<Stock>>,
        work: impl FnOnce(&mut Stock) -> T,
    ) -> Option<T> {
        let stock = &mut *lock?;
        if !self.state.deferred.is_empty() {
            self.receive_deferred(stock);
        }
        let result = work(stock);
        debug_assert!(stock.is_consistent());
        stock.demand.note_held(stock.runs.pages().0);
        self.state.pages.set(stock.runs.pages());
        self.state.longest.set(stock.runs.longest_pages());
        Some(result)
    }

    /// Whether the supplies are pooled and this one's lock is held. Its holder may then be any CPU's thread, and
    /// may have been preempted.
    #[inline]
    pub(super) fn is_better_avoided(&self) -> bool {
        self.state.raw_lock().is_held() && self.home.pages.has_much_in_supplies()
    }

    /// Leaves spans for the next holder of the lock, up to [`MOST_SUPPLIED`] pages in all.
    #[cold]
    fn defer(&self, spans: &mut SpanList) {
        while let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap) {
            let add = |pages| Some(pages + span.pages().0).filter(|&sum| sum <= MOST_SUPPLIED.0);
            if self.state.deferred_pages.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_err() {
                break;
            }
            spans.remove(span);
            self.home.pages.note_supplied(Pages::ZERO, span.pages());
            self.state.deferred.push(span);
        }
    }

    #[cold]
    #[inline(never)]
    fn receive_deferred(&self, stock: &mut Stock) {
        for span in self.state.deferred.take_all() {
            self.state.deferred_pages.fetch_sub(span.pages().0, Ordering::Relaxed);
            stock.declared += span.pages();
            stock.insert(&self.home, span);
        }
        stock.give_up_excess(&self.home);
    }

    /// Fetches up to so many `runs` from the page heap. It gives the first, and stocks the others.
    #[inline]
    pub(super) fn fetch(&self, request: Request, runs: usize) -> Option<Run> {
        let mut spares = SpanList::new();
        let run = self.home.pages.allocate_with_spares(request, runs - 1, &mut spares)?;
        run.span.set_arena(self.home.arena);
        if let count @ 1.. = spares.iter().count() {
            // SAFETY: the spares are new.
            unsafe { self.deallocate(spares) };
            self.home.pages.note_supplied(request.pages * count, Pages::ZERO);
        }
        Some(run)
    }

    /// Lengthens a run that is in use to `pages`, if the supply has the pages that follow it.
    pub fn lengthen(&self, span: SpanRef, pages: Pages) -> bool {
        let (end, longer, heap) =
            (span.range().end(), PageRange { start: span.start(), pages }, self.home.pages);
        let follows = |next: &SpanRef| next.is_in_supply(self.home.arena) && next.start() == end;
        let next = || heap.map().span_at(end).filter(follows);
        let lengthened = self.with_stock(next().and_then(|_| self.lock_unless_starved()), |stock| {
            let next = next()?;
            let more = stock.carve(&self.home, next, next.pages().min(longer.end() - end))?.span;
            if more.range().end() != longer.end() {
                // SAFETY: the run has left the supply. The page heap may have what follows it.
                unsafe { heap.deallocate_all(SpanList::of(more)) };
                return None;
            }
            stock.keep_record(more);
            span.set_range(longer);
            heap.map().set_ends(span);
            Some(())
        });
        lengthened.flatten().is_some()
    }

    /// # Safety
    /// As for [`PageSource::deallocate_all`]. No span has a mapping of its own.
    #[inline]
    pub unsafe fn deallocate(&self, mut spans: SpanList) {
        if self.is_better_avoided() {
            self.defer(&mut spans);
        }
        self.with_stock(spans.first().and_then(|_| self.lock_unless_starved()), |stock| {
            while let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap) {
                spans.remove(span);
                stock.insert(&self.home, span);
            }
            if stock.runs.pages() > stock.declared {
                stock.give_up_excess(&self.home);
            } else if stock.has_too_many_records() {
                stock.cut_to(&self.home, Pages::MAX);
            }
        });
        if spans.first().is_some() {
            // SAFETY: as the caller promises.
            unsafe { self.home.pages.deallocate_all(spans) };
        }
    }

    /// Lets `revise` change what the supply keeps, and gives the rest back. Says how many bytes.
    pub fn trim(&self, if_held: IfHeld, revise: impl FnOnce(&mut Demand, usize)) -> usize {
        let trimmed = self.with_stock(if_held.lock(&self.state.stock), |stock| {
            revise(&mut stock.demand, stock.runs.pages().0);
            stock.cut_to_demand(&self.home)
        });
        trimmed.map_or(0, Pages::bytes)
    }

    /// Gives all its pages to the page heap, unless its lock is held.
    pub fn recall(&self) {
        self.with_stock(self.try_lock(), |stock| stock.cut_to(&self.home, Pages::ZERO));
    }
}
