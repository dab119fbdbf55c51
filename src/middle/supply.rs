//! An arena's supply: a small cache of the runs that it has freed, for its next spans and large blocks.
//!
//! A CPU that reuses its own pages finds them in its own processor cache, and stays off the page heap's
//! lock. A supply cuts a run to serve a shorter request, and joins neighbours again. It keeps as many pages
//! as demand comes back for. They count as free under the heap's bound, and the page heap can always have
//! them back.
//!
//! The bound has no room for every CPU's own swing. So once the supplies hold much, a miss takes from another
//! before it asks the page heap. A run goes back to the supply that it came from, where its neighbours are.

use super::tuning::{BETTER_FITS_PER_MISS, LONGEST_SUPPLIED, PAGES_PER_VISIT};
use crate::back::free_runs::FreeRuns;
use crate::back::page_heap::PageHeap;
use crate::back::request::{Request, Run};
use crate::back::tuning::STARVED_AFTER;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// What a supply works with.
pub struct Setting<'a, O: 'static> {
    pub heap: &'a PageHeap<O>,
    pub arena: ArenaId,
    /// How many arenas share the heap.
    pub leased: usize,
}

impl<O: Os> Setting<'_, O> {
    /// A run from the page heap, which will come back to this supply.
    #[inline]
    pub fn fetch(&self, request: Request) -> Option<Run> {
        self.heap.allocate(request).inspect(|run| run.span.set_arena(self.arena))
    }
}

/// Every run in `runs` is held, is marked as this arena's, and has its ends in the page map. Their pages
/// are at most `declared`. All zeroes is empty.
#[repr(C)]
struct Stock {
    /// What the page heap takes this supply to hold. It falls only when the supply visits the page heap
    /// anyway, so that a steady swing writes nothing that is shared.
    declared: Pages,
    /// Records with no pages: joining leaves them, and cutting needs them.
    records: SpanList,
    record_count: usize,
    /// How many more requests may go to the page heap for a better fit. Only a miss renews this, so a supply
    /// that serves all its arena's needs stays off that lock.
    better_fits: usize,
    demand: Demand,
    runs: FreeRuns,
}

impl Stock {
    #[inline]
    fn declare(&mut self, heap: &PageHeap<impl Os>) {
        if self.declared != self.runs.pages() {
            heap.note_supplied(core::mem::replace(&mut self.declared, self.runs.pages()), self.runs.pages());
        }
    }

    #[inline]
    fn file(&mut self, at: &Setting<impl Os>, span: SpanRef, range: PageRange) {
        span.set_range(range);
        span.set_in_supply(at.arena);
        at.heap.map().set_ends(span);
        self.runs.insert(span);
    }

    #[inline]
    fn unfile(&mut self, at: &Setting<impl Os>, span: SpanRef) -> SpanRef {
        debug_assert!(span.is_in_supply(at.arena));
        self.runs.remove(span);
        span.set_arena(at.arena);
        span
    }

    /// Adds a run, joined with its neighbours.
    #[inline]
    fn insert(&mut self, at: &Setting<impl Os>, span: SpanRef) {
        let mut range = span.range();
        for page in [range.start - Pages::ONE, range.end()] {
            // The entry may be stale, but a span with this mark changes only under this lock.
            let other = at.heap.map().span_at(page).filter(|other| other.is_in_supply(at.arena));
            if let Some(other) =
                other.filter(|other| other.range().end() == range.start || other.start() == range.end())
            {
                range =
                    PageRange { start: range.start.min(other.start()), pages: range.pages + other.pages() };
                self.unfile(at, other);
                self.keep_record(other);
            }
        }
        self.file(at, span, range);
    }

    #[inline]
    fn keep_record(&mut self, record: SpanRef) {
        record.set_range(PageRange { start: PageId(0), pages: Pages::ZERO });
        self.records.push(record);
        self.record_count += 1;
    }

    /// Cutting needs at most one for each page.
    #[inline]
    fn has_too_many_records(&self) -> bool {
        self.record_count > 2 * self.declared.0
    }

    #[inline]
    fn spare_record(&mut self, heap: &PageHeap<impl Os>) -> Option<SpanRef> {
        if self.record_count == 0 {
            heap.lend_records(&mut self.records);
            self.record_count = self.records.iter().count();
        }
        self.records.pop().inspect(|_| self.record_count -= 1)
    }

    /// Takes `pages` from the front of one of the runs.
    #[inline]
    fn carve(&mut self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> Option<SpanRef> {
        let (part, rest) = span.range().split_at(pages);
        self.divide(at, span, part, rest)
    }

    /// Takes a `part` of one of the runs, and keeps the `rest`.
    #[inline]
    fn divide(
        &mut self,
        at: &Setting<impl Os>,
        span: SpanRef,
        part: PageRange,
        rest: PageRange,
    ) -> Option<SpanRef> {
        let record = if rest.pages > Pages::ZERO { Some(self.spare_record(at.heap)?) } else { None };
        self.unfile(at, span);
        if let Some(record) = record {
            span.set_range(part);
            at.heap.map().set_ends(span);
            self.file(at, record, rest);
        }
        Some(span)
    }

    /// Gives runs back until at most `kept` pages are left, and the records that those cannot need.
    #[inline(never)]
    fn cut_to(&mut self, at: &Setting<impl Os>, kept: Pages) {
        let mut given = SpanList::new();
        // The shortest are of least use here, and may merge with others in the page heap.
        while let surplus = self.runs.pages().saturating_sub(kept)
            && let Some(span) = self.runs.best_fit(Pages::ONE).filter(|_| surplus > Pages::ZERO)
        {
            // A run is cut only to keep most of the stock. Then its front stays: a block that grew from a tail
            // would leave a higher one, and so on for ever.
            let front = Some(span.pages().saturating_sub(surplus)).filter(|&front| front > kept / 2);
            let (rest, part) = span.range().split_at(front.unwrap_or(Pages::ZERO));
            given.push(self.divide(at, span, part, rest).unwrap_or_else(|| self.unfile(at, span)));
        }
        let is_worth_a_visit = given.first().is_some() || self.has_too_many_records();
        while is_worth_a_visit
            && self.record_count > self.runs.pages().0
            && let Some(record) = self.records.pop()
        {
            self.record_count -= 1;
            given.push(record);
        }
        // SAFETY: the spans were given up to the supply, and have left it.
        unsafe { at.heap.deallocate_all(given) };
        self.declare(at.heap);
    }

    /// The same for pages that demand may come back for.
    fn give_up(&mut self, at: &Setting<impl Os>, kept: Pages) {
        let before = self.runs.pages();
        self.cut_to(at, kept);
        self.demand.note_returned((before - self.runs.pages()).0);
    }

    /// Declares that the stock has risen, once it has given up what it may not hold.
    #[inline(never)]
    fn note_new_high(&mut self, at: &Setting<impl Os>) {
        if self.runs.pages() > self.kept() + PAGES_PER_VISIT {
            self.give_up(at, self.kept());
        }
        self.declare(at.heap);
    }

    /// Prepares to fetch `pages` that no run fits, by giving as many back.
    #[inline(never)]
    fn trade(&mut self, at: &Setting<impl Os>, pages: Pages) {
        self.better_fits = BETTER_FITS_PER_MISS.div_ceil(at.leased.max(1));
        // Runs that did not fit may merge in the page heap, and serve there. Left here, they would keep the room
        // below a growing block in pieces, so that it climbed into new pages for ever.
        self.cut_to(at, self.runs.pages().saturating_sub(pages));
    }

    #[inline]
    fn kept(&self) -> Pages {
        Pages(self.demand.kept())
    }
}

/// While a starved thread holds its lock, allocations and frees go to the page heap.
#[repr(C, align(64))]
pub struct Supply {
    /// Copies of the pages in stock, and of a length that none of its runs exceeds.
    pages: Relaxed<Pages>,
    longest: Relaxed<Pages>,
    stock: WatchedLock<Stock>,
}

impl Supply {
    pub const fn new() -> Self {
        let (records, runs) = (SpanList::new(), FreeRuns::new());
        let stock = Stock {
            declared: Pages::ZERO,
            records,
            record_count: 0,
            better_fits: 0,
            demand: Demand::NONE,
            runs,
        };
        Self {
            pages: Relaxed::new(Pages::ZERO),
            longest: Relaxed::new(Pages::ZERO),
            stock: WatchedLock::new(stock),
        }
    }

    /// Whether a supply serves such requests, or takes such runs back.
    #[inline]
    pub fn suits(pages: Pages, align: Pages) -> bool {
        pages <= LONGEST_SUPPLIED && align == Pages::ONE
    }

    #[inline]
    fn publish(&self, stock: &mut Stock) {
        debug_assert!(stock.runs.pages() <= stock.declared);
        debug_assert_eq!(stock.record_count == 0, stock.records.first().is_none());
        stock.demand.note_held(stock.runs.pages().0);
        self.pages.set(stock.runs.pages());
        self.longest.set(stock.runs.longest_at_most());
    }

    /// A run for a request that [suits](Self::suits). A miss may `borrow` one from another supply, or else
    /// fetches it, with up to `ahead` more of the same.
    #[inline]
    pub fn allocate(
        &self,
        at: &Setting<impl Os>,
        request: Request,
        ahead: usize,
        borrow: impl FnOnce() -> Option<Run>,
    ) -> Option<Run> {
        let Some(mut stock) = self.stock.lock_unless_stalled(STARVED_AFTER) else { return at.fetch(request) };
        let chosen = stock.runs.choose(request);
        // Short requests that always cut long runs here would leave the page heap's holes empty for good.
        let has_better = |span: SpanRef| !request.growing && at.heap.has_run_of(request.pages..span.pages());
        if stock.better_fits > 0 && chosen.is_some_and(has_better) {
            stock.better_fits -= 1;
            drop(stock);
            // That fit may need new pages which are not to be had.
            return at.fetch(request).or_else(|| self.take(at, request));
        }
        if let Some(run) = chosen.and_then(|span| self.serve(at, &mut stock, span, request)) {
            return Some(run);
        }
        let ahead = ahead.min((PAGES_PER_VISIT.0 / request.pages.0).saturating_sub(1));
        let (wanted, most) = (request.pages.0 * (ahead + 1), 2 * LONGEST_SUPPLIED.0);
        let may_borrow = at.heap.has_much_in_supplies();
        if may_borrow {
            // The supplies now work as one, so the demand may be for what another gave back.
            stock.demand.keep_more(wanted, most);
        } else {
            stock.demand.note_fetched(wanted, most);
            stock.trade(at, request.pages);
            self.publish(&mut stock);
        }
        drop(stock);
        may_borrow.then(borrow).flatten().or_else(|| self.restock(at, request, ahead))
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

    /// A run from the stock as it is, unless the supply is in use this instant.
    #[inline(never)]
    pub fn take(&self, at: &Setting<impl Os>, request: Request) -> Option<Run> {
        let stock = &mut *self.stock.try_lock()?;
        let span = stock.runs.choose(request)?;
        self.serve(at, stock, span, request)
    }

    /// A length that none of its runs exceeded a moment ago.
    #[inline]
    pub fn longest(&self) -> Pages {
        self.longest.get()
    }

    /// Gives a run that is in use `pages` pages, if the supply has those that follow it.
    pub fn lengthen(&self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> bool {
        let (end, longer) = (span.range().end(), PageRange { start: span.start(), pages });
        let next =
            || at.heap.map().span_at(end).filter(|next| next.is_in_supply(at.arena) && next.start() == end);
        let Some(mut stock) = next().and_then(|_| self.stock.lock_unless_stalled(STARVED_AFTER)) else {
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
        if let Some(mut stock) = self.stock.lock_unless_stalled(STARVED_AFTER) {
            while let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap) {
                spans.remove(span);
                stock.insert(at, span);
            }
            if stock.runs.pages() > stock.declared {
                stock.note_new_high(at);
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
        let Some(mut stock) = (if must { Some(self.stock.lock()) } else { self.stock.try_lock() }) else {
            return 0;
        };
        let before = stock.runs.pages();
        revise(&mut stock.demand, before.0);
        let kept = stock.kept();
        stock.give_up(at, kept);
        self.publish(&mut stock);
        (before - stock.runs.pages()).bytes()
    }

    /// Gives all runs back, unless it is in use this instant.
    pub fn flush(&self, at: &Setting<impl Os>) {
        if let Some(mut stock) = self.stock.try_lock() {
            stock.cut_to(at, Pages::ZERO);
            self.publish(&mut stock);
        }
    }

    #[inline]
    pub fn pages(&self) -> Pages {
        self.pages.get()
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.stock.raw()
    }
}
