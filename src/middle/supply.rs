//! An arena's supply of free pages, for its spans and its large blocks.
//!
//! A CPU that reuses its own pages finds them in its own processor cache, and stays off the page
//! heap's lock. The supply splits and merges its runs as the page heap does, and keeps as many pages
//! as demand comes back for. To the page heap they are in use.

use super::crowding::Crowding;
use super::tuning::{
    HEAP_PER_CROWDED_SUPPLIES, HEAP_PER_SUPPLIES, PAGES_PER_VISIT, RECORDS_PER_VISIT, SMALLEST_SUPPLY_CEILING,
};
use crate::back::free_runs::FreeRuns;
use crate::back::page_heap::PageHeap;
use crate::back::runs::{Request, Run};
use crate::back::tuning::{SLIVER_BELOW, STARVED_AFTER};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef, SpanState};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// Every run in `runs` is held, is marked as this arena's, has its ends in the page map, and has its
/// count of dirty pages as its note. All zeroes is empty.
struct Stock {
    demand: Demand,
    /// Records with no pages: merging leaves them, and splitting needs them.
    records: SpanList,
    record_count: usize,
    /// The spans fetched since the supply last gave pages back. A growing heap fetches ever more at once.
    streak: usize,
    crowding: Crowding,
    runs: FreeRuns,
}

/// What a supply works with.
pub struct Setting<'a, O: 'static> {
    pub heap: &'a PageHeap<O>,
    pub arena: ArenaId,
    /// How many arenas share the heap.
    pub leased: usize,
}

impl<O: Os> Setting<'_, O> {
    /// Whether a short free run of the page heap seems to lie beside a span. If the span stayed here
    /// the two could never merge, and the heap would fill up with such pieces.
    #[inline]
    fn borders_sliver(&self, span: SpanRef) -> bool {
        let is_sliver = |other: SpanRef| other.state() == SpanState::Resident && other.pages() < SLIVER_BELOW;
        [span.start() - Pages::ONE, span.range().end()]
            .into_iter()
            .filter_map(|page| self.heap.map().span_at(page))
            .any(is_sliver)
    }
}

impl Stock {
    /// The most that it may keep.
    fn ceiling(&self, at: &Setting<impl Os>) -> Pages {
        let parts = if self.crowding.is_crowded() { HEAP_PER_CROWDED_SUPPLIES } else { HEAP_PER_SUPPLIES };
        if at.leased > 1 {
            SMALLEST_SUPPLY_CEILING + at.heap.backed() / (parts * at.leased)
        } else {
            Pages::ZERO
        }
    }

    /// Whether it passes runs on now so that they can merge, if that `is_wanted`.
    #[inline]
    fn tidies(&mut self, at: &Setting<impl Os>, is_wanted: impl FnOnce() -> bool) -> bool {
        let tidies = self.crowding.may_tidy() && is_wanted();
        if tidies {
            self.crowding.note_tidying(at.heap.busiest_lock().counts(), at.leased);
        }
        tidies
    }

    fn file(&mut self, at: &Setting<impl Os>, span: SpanRef, range: PageRange, dirty: Pages) {
        span.set_range(range);
        span.set_in_supply(at.arena);
        span.set_note(dirty.0);
        at.heap.map().set_ends(span);
        self.runs.insert(span);
    }

    fn unfile(&mut self, at: &Setting<impl Os>, span: SpanRef) -> Run {
        self.runs.remove(span);
        span.set_arena(at.arena);
        Run { span, dirty: Pages(span.note()) }
    }

    /// Adds a run, merged with its neighbours.
    fn insert(&mut self, at: &Setting<impl Os>, Run { span, mut dirty }: Run) {
        let mut range = span.range();
        for page in [range.start - Pages::ONE, range.end()] {
            // The entry may be stale, but a span with this mark changes only under this lock.
            let Some(other) = at.heap.map().span_at(page).filter(|other| other.is_in_supply(at.arena)) else {
                continue;
            };
            let (theirs, their_dirty) = (other.range(), Pages(other.note()));
            let [(low, low_dirty), (high, high_dirty)] = if page < range.start {
                [(theirs, their_dirty), (range, dirty)]
            } else {
                [(range, dirty), (theirs, their_dirty)]
            };
            let merged = PageRange::between(low.start, high.end());
            if low.end() == high.start && at.heap.may_divide(merged) {
                self.unfile(at, other);
                self.keep_record(other);
                (range, dirty) =
                    (merged, if high_dirty > Pages::ZERO { low.pages + high_dirty } else { low_dirty });
            }
        }
        self.file(at, span, range, dirty);
    }

    fn keep_record(&mut self, record: SpanRef) {
        record.set_range(PageRange { start: PageId(0), pages: Pages::ZERO });
        self.records.push(record);
        self.record_count += 1;
    }

    fn spare_record(&mut self, heap: &PageHeap<impl Os>) -> Option<SpanRef> {
        if self.record_count == 0 {
            heap.lend_records(RECORDS_PER_VISIT, &mut self.records);
            self.record_count = self.records.iter().count();
        }
        self.records.pop().inspect(|_| self.record_count -= 1)
    }

    /// Takes `pages` from the front of one of the runs.
    fn carve(&mut self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> Option<Run> {
        let whole = span.range();
        let rest = if whole.pages > pages { Some(self.spare_record(at.heap)?) } else { None };
        let Run { dirty, .. } = self.unfile(at, span);
        if let Some(rest) = rest {
            span.set_range(PageRange { start: whole.start, pages });
            at.heap.map().set_ends(span);
            self.file(
                at,
                rest,
                PageRange::between(whole.start + pages, whole.end()),
                dirty.saturating_sub(pages),
            );
        }
        Some(Run { span, dirty: dirty.min(pages) })
    }

    /// Takes runs out until at most `kept` pages are left.
    fn take_out(&mut self, at: &Setting<impl Os>, kept: Pages) -> SpanList {
        let mut given = SpanList::new();
        // The shortest are of least use here, and may merge with others in the page heap.
        while let surplus = self.runs.pages().saturating_sub(kept)
            && let Some(span) = self.runs.best_fit(Pages::ONE).filter(|_| surplus > Pages::ZERO)
        {
            let run = self.carve(at, span, surplus.min(span.pages()));
            given.push(run.unwrap_or_else(|| self.unfile(at, span)).span);
        }
        given
    }

    /// The same for pages that demand may come back for. It adds the records that it has too many.
    fn give_up(&mut self, at: &Setting<impl Os>, kept: Pages) -> SpanList {
        if self.runs.pages() > kept {
            self.demand.note_returned((self.runs.pages() - kept).0);
            self.streak = 0;
        }
        let mut given = self.take_out(at, kept);
        // Enough to cut all that is kept into single pages.
        let records_kept = kept.0;
        while self.record_count > records_kept
            && let Some(record) = self.records.pop()
        {
            self.record_count -= 1;
            given.push(record);
        }
        given
    }
}

/// While a starved thread holds its lock, allocations and frees go to the page heap.
#[repr(align(64))]
pub struct Supply {
    /// A copy of the pages in stock.
    pages: Relaxed<Pages>,
    stock: WatchedLock<Stock>,
}

impl Supply {
    pub const fn new() -> Self {
        let (records, runs) = (SpanList::new(), FreeRuns::new());
        let stock = Stock {
            demand: Demand::NONE,
            records,
            record_count: 0,
            streak: 0,
            crowding: Crowding::NONE,
            runs,
        };
        Self { pages: Relaxed::new(Pages::ZERO), stock: WatchedLock::new(stock) }
    }

    fn publish(&self, stock: &mut Stock) {
        stock.demand.note_held(stock.runs.pages().0);
        self.pages.set(stock.runs.pages());
    }

    /// A run for a request with no alignment. With `ahead`, more of the same are likely to follow.
    pub fn allocate(&self, at: &Setting<impl Os>, request: Request, ahead: bool) -> Option<Run> {
        let Some(mut stock) = self.stock.lock_unless_stalled(STARVED_AFTER) else {
            return at.heap.allocate(request);
        };
        let fitting = stock.runs.choose(request);
        if let Some(run) = fitting.and_then(|span| stock.carve(at, span, request.pages)) {
            self.publish(&mut stock);
            return Some(run);
        }
        let count =
            if ahead { stock.streak.min((PAGES_PER_VISIT.0 / request.pages.0).saturating_sub(1)) } else { 0 };
        stock.streak += count + 1;
        // Runs that did not fit make way for those that will, so that pieces do not pile up here.
        let (wanted, held) = (request.pages * (count + 1), stock.runs.pages());
        let kept = if stock.tidies(at, || held > Pages::ZERO) { held.saturating_sub(wanted) } else { held };
        let (traded, ceiling) = (stock.take_out(at, kept), stock.ceiling(at));
        stock.demand.note_fetched(wanted.0, ceiling.0);
        self.publish(&mut stock);
        drop(stock);
        // SAFETY: the spans were given up to the supply.
        unsafe { at.heap.deallocate_all(traded) };
        let mut spares = SpanList::new();
        let run = at.heap.allocate_with_spares(request, count, &mut spares);
        // SAFETY: the spares are new, and their notes count their dirty pages.
        unsafe { self.receive(at, spares) };
        run
    }

    /// Gives a run that is in use `pages` pages, if the supply has those that follow it.
    pub fn lengthen(&self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> bool {
        let (end, longer) = (span.range().end(), PageRange { start: span.start(), pages });
        let next = || at.heap.map().span_at(end).filter(|next| next.is_in_supply(at.arena));
        let Some(mut stock) = next().and_then(|_| self.stock.lock_unless_stalled(STARVED_AFTER)) else {
            return false;
        };
        let fits = |next: &SpanRef| {
            next.start() == end && next.range().end() >= longer.end() && at.heap.may_divide(longer)
        };
        let Some(more) = next().filter(fits).and_then(|next| stock.carve(at, next, longer.end() - end))
        else {
            return false;
        };
        stock.keep_record(more.span);
        span.set_range(longer);
        at.heap.map().set_ends(span);
        self.publish(&mut stock);
        true
    }

    /// # Safety
    /// The spans are held, came from this heap and have no class in the page map, and nothing uses
    /// their pages.
    #[inline]
    pub unsafe fn deallocate(&self, at: &Setting<impl Os>, spans: SpanList) {
        spans.iter().for_each(|span| span.set_note(span.pages().0));
        // SAFETY: as the caller promises, and all their pages count as dirty.
        unsafe { self.receive(at, spans) }
    }

    /// # Safety
    /// As for [`Self::deallocate`], and the note of each span counts its dirty pages.
    unsafe fn receive(&self, at: &Setting<impl Os>, mut spans: SpanList) {
        let mut passed_on = SpanList::new();
        if let Some(mut stock) = spans.first().and_then(|_| self.stock.lock_unless_stalled(STARVED_AFTER)) {
            while let Some(span) = spans.pop() {
                stock.crowding.note_free();
                if span.origin() == Origin::Policy
                    && at.heap.may_divide(span.range())
                    && !stock.tidies(at, || at.heap.gains_by_merging() && at.borders_sliver(span))
                {
                    stock.insert(at, Run { span, dirty: Pages(span.note()) });
                } else {
                    passed_on.push(span);
                }
            }
            if at.heap.is_falling() {
                stock.demand.keep_nothing();
            }
            let kept = Pages(stock.demand.kept());
            if stock.runs.pages() > kept + PAGES_PER_VISIT {
                spans = stock.give_up(at, kept);
            }
            self.publish(&mut stock);
        }
        // SAFETY: the caller gave each of these up, now or earlier.
        [spans, passed_on].into_iter().for_each(|spans| unsafe { at.heap.deallocate_all(spans) });
    }

    /// Lets `revise` change what the supply keeps, and gives the rest back. Says how many bytes.
    /// Unless it `must`, it leaves a supply that is in use alone.
    pub fn trim(&self, at: &Setting<impl Os>, must: bool, revise: impl FnOnce(&mut Demand, usize)) -> usize {
        let Some(mut stock) = (if must { Some(self.stock.lock()) } else { self.stock.try_lock() }) else {
            return 0;
        };
        let before = stock.runs.pages();
        revise(&mut stock.demand, before.0);
        stock.crowding.age();
        let kept = Pages(stock.demand.kept()).min(stock.ceiling(at));
        let given = stock.give_up(at, kept);
        self.publish(&mut stock);
        // With the lock held, so that a thread which is out of memory can wait for them to arrive.
        // SAFETY: the spans were given up to the supply.
        unsafe { at.heap.deallocate_all(given) };
        (before - stock.runs.pages()).bytes()
    }

    pub fn pages(&self) -> Pages {
        self.pages.get()
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.stock.raw()
    }
}
