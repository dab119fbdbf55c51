//! The runs that a supply holds, under its lock: cutting them, joining them and giving them back.

use super::tuning::{BETTER_FITS_PER_MISS, PAGES_PER_VISIT};
use crate::back::free_runs::FreeRuns;
use crate::back::page_heap::PageHeap;
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::system::memory::Os;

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
pub struct Stock {
    /// What the page heap takes this supply to hold. It falls only when the supply visits the page heap
    /// anyway, so that a steady swing writes nothing that is shared.
    pub declared: Pages,
    /// Records with no pages: joining leaves them, and cutting needs them.
    records: SpanList,
    record_count: usize,
    /// How many more requests may go to the page heap for a better fit. Only a miss renews this, so a supply
    /// that serves all its arena's needs stays off that lock.
    pub better_fits: usize,
    pub demand: Demand,
    pub runs: FreeRuns,
}

impl Stock {
    pub const fn new() -> Self {
        let (records, runs) = (SpanList::new(), FreeRuns::new());
        Self { declared: Pages::ZERO, records, record_count: 0, better_fits: 0, demand: Demand::NONE, runs }
    }

    pub fn is_consistent(&self) -> bool {
        self.runs.pages() <= self.declared && (self.record_count == 0) == self.records.first().is_none()
    }

    #[inline]
    pub fn declare(&mut self, heap: &PageHeap<impl Os>) {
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
    pub fn insert(&mut self, at: &Setting<impl Os>, span: SpanRef) {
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
    pub fn keep_record(&mut self, record: SpanRef) {
        record.set_range(PageRange { start: PageId(0), pages: Pages::ZERO });
        self.records.push(record);
        self.record_count += 1;
    }

    /// Cutting needs at most one for each page.
    #[inline]
    pub fn has_too_many_records(&self) -> bool {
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
    pub fn carve(&mut self, at: &Setting<impl Os>, span: SpanRef, pages: Pages) -> Option<SpanRef> {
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
    pub fn cut_to(&mut self, at: &Setting<impl Os>, kept: Pages) {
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
    pub fn give_up(&mut self, at: &Setting<impl Os>, kept: Pages) {
        let before = self.runs.pages();
        self.cut_to(at, kept);
        self.demand.note_returned((before - self.runs.pages()).0);
    }

    /// Gives up what it may not hold, and declares the rest.
    #[inline(never)]
    pub fn give_up_surplus(&mut self, at: &Setting<impl Os>) {
        if self.runs.pages() > self.kept() + PAGES_PER_VISIT {
            self.give_up(at, self.kept());
        }
        self.declare(at.heap);
    }

    /// Prepares to fetch `pages` that no run fits, by giving as many back.
    #[inline(never)]
    pub fn trade(&mut self, at: &Setting<impl Os>, pages: Pages) {
        self.better_fits = BETTER_FITS_PER_MISS.div_ceil(at.leased.max(1));
        // Runs that did not fit may merge in the page heap, and serve there. Left here, they would keep the room
        // below a growing block in pieces, so that it climbed into new pages for ever.
        self.cut_to(at, self.runs.pages().saturating_sub(pages));
    }

    #[inline]
    pub fn kept(&self) -> Pages {
        Pages(self.demand.kept())
    }
}
