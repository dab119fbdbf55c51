//! An arena's supply: a small cache of the runs that it has freed, for its next spans and large blocks.
//!
//! A CPU that reuses its own pages finds them in its own processor cache, and stays off the page heap's
//! lock. A supply cuts a run to serve a shorter request, and joins neighbours again. It keeps as many pages
//! as demand comes back for. They count as free under the heap's bound, and the page heap can always have
//! them back.
//!
//! The bound has no room for every CPU's own swing. So once the supplies hold much, a miss takes from another
//! before it asks the page heap. A run goes back to the supply that it came from, where its neighbours are.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::stock::{Setting, Stock};
use super::tuning::{LONGEST_SUPPLIED, PAGES_PER_VISIT};
use crate::back::request::{Request, Run};
use crate::back::tuning::STARVED_AFTER;
use crate::metadata::deferred_spans::DeferredSpans;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Guard, RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// The most that a supply keeps, and the most that may wait for its lock.
const MOST_KEPT: usize = 2 * LONGEST_SUPPLIED.0;

/// While a starved thread holds its lock, allocations and frees go to the page heap.
#[repr(C, align(64))]
pub struct Supply {
    /// Copies of the pages in stock, and of the length of its longest run.
    pages: Relaxed<Pages>,
    longest: Relaxed<Pages>,
    /// Runs that were freed while it was in use, and their pages. Those have been declared.
    deferred: DeferredSpans,
    deferred_pages: AtomicUsize,
    stock: WatchedLock<Stock>,
}

impl Supply {
    pub const fn new() -> Self {
        Self {
            pages: Relaxed::new(Pages::ZERO),
            longest: Relaxed::new(Pages::ZERO),
            deferred: DeferredSpans::new(),
            deferred_pages: AtomicUsize::new(0),
            stock: WatchedLock::new(Stock::new()),
        }
    }

    /// Whether a supply serves such requests, or takes such runs back.
    #[inline]
    pub fn suits(pages: Pages, align: Pages) -> bool {
        pages <= LONGEST_SUPPLIED && align == Pages::ONE
    }

    #[inline]
    fn publish(&self, stock: &mut Stock) {
        debug_assert!(stock.is_consistent());
        stock.demand.note_held(stock.runs.pages().0);
        self.pages.set(stock.runs.pages());
        self.longest.set(stock.runs.longest_pages());
    }

    /// Leaves spans for the next holder of the lock, as far as there is room.
    #[cold]
    fn defer(&self, at: &Setting<impl Os>, spans: &mut SpanList) {
        let admit = |span: &SpanRef| {
            let add = |pages| Some(pages + span.pages().0).filter(|&sum| sum <= MOST_KEPT);
            self.deferred_pages.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok()
        };
        while let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap).filter(admit) {
            spans.remove(span);
            at.heap.note_supplied(Pages::ZERO, span.pages());
            self.deferred.push(span);
        }
    }

    /// Takes in the deferred runs.
    #[inline]
    fn enter<'a>(&self, at: &Setting<impl Os>, mut stock: Guard<'a, Stock>) -> Guard<'a, Stock> {
        if !self.deferred.is_empty() {
            self.receive_deferred(at, &mut stock);
        }
        stock
    }

    #[cold]
    #[inline(never)]
    fn receive_deferred(&self, at: &Setting<impl Os>, stock: &mut Stock) {
        for span in self.deferred.take_all() {
            self.deferred_pages.fetch_sub(span.pages().0, Ordering::Relaxed);
            stock.declared += span.pages();
            stock.insert(at, span);
        }
        stock.give_up_surplus(at);
        self.publish(stock);
    }

    #[inline]
    fn lock(&self, at: &Setting<impl Os>) -> Option<Guard<'_, Stock>> {
        self.stock.lock_unless_stalled(STARVED_AFTER).map(|stock| self.enter(at, stock))
    }

    #[inline]
    fn try_lock(&self, at: &Setting<impl Os>) -> Option<Guard<'_, Stock>> {
        self.stock.try_lock().map(|stock| self.enter(at, stock))
    }

    /// Whether it is in use this instant while supplies borrow. Any CPU may then be its holder, and may have been
    /// preempted, so only an allocation that can borrow nothing waits for it.
    #[inline]
    fn is_better_avoided(&self, at: &Setting<impl Os>) -> bool {
        self.stock.raw().is_held() && at.heap.has_much_in_supplies()
    }

    /// A run for a request that [suits](Self::suits). A miss may `borrow` one from another supply, or else
    /// fetches it, with up to `ahead` more of the same. `borrow` is told how many pages that would be.
    #[inline]
    pub fn allocate(
        &self,
        at: &Setting<impl Os>,
        request: Request,
        ahead: usize,
        borrow: impl Fn(Pages) -> Option<Run>,
    ) -> Option<Run> {
        if let Some(run) = self.is_better_avoided(at).then(|| borrow(Pages::ZERO)).flatten() {
            return Some(run);
        }
        let Some(mut stock) = self.lock(at) else { return at.fetch(request) };
        let chosen = stock.runs.choose(request);
        // Short requests that always cut long runs here would leave the page heap's holes empty for good.
        let has_better = |span: SpanRef| !request.growing && at.heap.has_run_of(request.pages..span.pages());
        if stock.better_fits > 0 && chosen.is_some_and(has_better) {
            stock.better_fits -= 1;
            drop(stock);
            // That fit may need new pages which are not to be had.
            return at.fetch(request).or_else(|| self.take(at, self.lock(at)?, request));
        }
        if let Some(run) = chosen.and_then(|span| self.serve(at, &mut stock, span, request)) {
            return Some(run);
        }
        let ahead = ahead.min((PAGES_PER_VISIT.0 / request.pages.0).saturating_sub(1));
        let wanted = request.pages.0 * (ahead + 1);
        let may_borrow = at.heap.has_much_in_supplies();
        if may_borrow {
            // The supplies now work as one, so the demand may be for what another gave back.
            stock.demand.keep_more(wanted, MOST_KEPT);
        } else {
            stock.demand.note_fetched(wanted, MOST_KEPT);
            stock.trade(at, request.pages);
            self.publish(&mut stock);
        }
        drop(stock);
        if may_borrow {
            if let Some(run) = borrow(Pages(wanted)) {
                return Some(run);
            }
            self.try_lock(at).into_iter().for_each(|mut stock| stock.declare(at.heap));
        }
        self.restock(at, request, ahead)
    }

    #[inline]
    fn restock(&self, at: &Setting<impl Os>, request: Request, ahead: usize) -> Option<Run> {
        let mut spares = SpanList::new();
        let run = at.heap.allocate_with_spares(request, ahead, &mut spares);
        run.inspect(|run| run.span.set_arena(at.arena));
        if let count @ 1.. = spares.iter().count() {
            // SAFETY: the spares are new.
            unsafe { self.deallocate(at, spares) };
            at.heap.note_supplied(request.pages * count, Pages::ZERO);
        }
        run
    }

    #[inline]
    fn serve(
        &self,
        at: &Setting<impl Os>,
        stock: &mut Stock,
        span: SpanRef,
        request: Request,
    ) -> Option<Run> {
        let span = stock.carve(at, span, request.pages)?;
        self.publish(stock);
        Some(Run { span, backed: request.pages })
    }

    /// A run from the stock as it is.
    #[inline(never)]
    fn take(&self, at: &Setting<impl Os>, mut stock: Guard<Stock>, request: Request) -> Option<Run> {
        let span = stock.runs.choose(request)?;
        self.serve(at, &mut stock, span, request)
    }

    /// The same for another arena, unless the supply is in use this instant.
    #[inline]
    pub fn lend(&self, at: &Setting<impl Os>, request: Request) -> Option<Run> {
        self.take(at, self.try_lock(at)?, request)
    }

    /// The most that it could lend in one run a moment ago: nothing if it was in use.
    #[inline]
    pub fn longest_loan(&self) -> Pages {
        if self.stock.raw().is_held() { Pages::ZERO } else { self.longest.get().max(self.deferred_pages()) }
    }

    /// Gives a run that is in use `pages` pages, if the supply has those that follow it.
    pub fn lengthen(&self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> bool {
        let (end, longer) = (span.range().end(), PageRange { start: span.start(), pages });
        let next =
            || at.heap.map().span_at(end).filter(|next| next.is_in_supply(at.arena) && next.start() == end);
        let Some(mut stock) = next().and_then(|_| self.lock(at)) else {
            return false;
        };
        let Some(next) = next() else { return false };
        let Some(more) = stock.carve(at, next, next.pages().min(longer.end() - end)) else { return false };
        let lengthened = more.range().end() == longer.end();
        if lengthened {
            stock.keep_record(more);
            span.set_range(longer);
            at.heap.map().set_ends(span);
        } else {
            // SAFETY: the run has left the supply. The page heap may have what follows it.
            unsafe { at.heap.deallocate(more) };
        }
        self.publish(&mut stock);
        lengthened
    }

    /// # Safety
    /// The spans are held, came from this heap and have no class in the page map, and nothing uses
    /// their pages. None has a mapping of its own.
    #[inline]
    pub unsafe fn deallocate(&self, at: &Setting<impl Os>, mut spans: SpanList) {
        if self.is_better_avoided(at) {
            self.defer(at, &mut spans);
        }
        if let Some(mut stock) = spans.first().and_then(|_| self.lock(at)) {
            while let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap) {
                spans.remove(span);
                stock.insert(at, span);
            }
            if stock.runs.pages() > stock.declared {
                stock.give_up_surplus(at);
            } else if stock.has_too_many_records() {
                stock.cut_to(at, Pages::MAX);
            }
            self.publish(&mut stock);
        }
        if spans.first().is_some() {
            // SAFETY: the caller gave each of these up, now or earlier.
            unsafe { at.heap.deallocate_all(spans) };
        }
    }

    /// Lets `revise` change what the supply keeps, and gives the rest back. Says how many bytes.
    /// Unless it `must`, it leaves a supply that is in use alone.
    pub fn trim(&self, at: &Setting<impl Os>, must: bool, revise: impl FnOnce(&mut Demand, usize)) -> usize {
        let Some(mut stock) =
            (if must { Some(self.enter(at, self.stock.lock())) } else { self.try_lock(at) })
        else {
            return 0;
        };
        let before = stock.runs.pages();
        revise(&mut stock.demand, before.0);
        let kept = stock.kept();
        stock.give_up(at, kept);
        self.publish(&mut stock);
        (before - stock.runs.pages()).bytes()
    }

    /// Gives at least `pages` back, or all that it has, unless it is in use this instant.
    pub fn flush(&self, at: &Setting<impl Os>, pages: Pages) {
        if let Some(mut stock) = self.try_lock(at) {
            let kept = stock.runs.pages().saturating_sub(pages);
            stock.cut_to(at, kept);
            self.publish(&mut stock);
        }
    }

    #[inline]
    pub fn pages(&self) -> Pages {
        self.pages.get() + self.deferred_pages()
    }

    #[inline]
    fn deferred_pages(&self) -> Pages {
        Pages(self.deferred_pages.load(Ordering::Relaxed))
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.stock.raw()
    }
}
