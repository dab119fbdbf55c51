//! The runs that a supply holds, under its lock: cutting them, joining them and giving them back.

use crate::back::free_runs::FreeRuns;
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::demand::Demand;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::middle::page_source::PageSource;
use crate::middle::tuning::{LONGEST_SUPPLIED, PAGES_PER_VISIT};
use crate::system::lock_order::rank;

/// The most that a stock keeps: two of the longest runs. Its pages cannot merge with the page heap's.
pub const MOST_SUPPLIED: Pages = Pages(2 * LONGEST_SUPPLIED.0);

/// The arena that a stock belongs to, and the source of its pages.
pub struct Home<P: 'static> {
    pub pages: &'static P,
    pub arena: ArenaId,
}

/// Every run in `runs` is held, is marked as this arena's, and has its ends in the page map. Their pages
/// are at most `declared`. All zeroes is empty.
#[repr(C)]
pub struct Stock {
    /// What the page heap believes this supply to hold. It is lowered only on a visit to the page heap, so that
    /// a stock that swings steadily writes nothing that is shared.
    pub declared: Pages,
    /// Records with no pages: joining leaves them, and cutting needs them.
    records: SpanList,
    record_count: usize,
    /// How many more requests may go to the page heap for a better fit. Only a miss renews this.
    pub better_fits: usize,
    pub demand: Demand,
    pub runs: FreeRuns,
}

rank!(Stock, Middle);

impl Stock {
    pub fn is_consistent(&self) -> bool {
        self.runs.pages() <= self.declared && (self.record_count == 0) == self.records.first().is_none()
    }

    #[inline]
    pub fn declare(&mut self, pages: &impl PageSource) {
        if self.declared != self.runs.pages() {
            pages.note_supplied(self.declared, self.runs.pages());
            self.declared = self.runs.pages();
        }
    }

    #[inline]
    fn file(&mut self, home: &Home<impl PageSource>, span: SpanRef, range: PageRange) {
        span.set_range(range);
        span.set_in_supply(home.arena);
        home.pages.map().set_ends(span);
        self.runs.insert(span);
    }

    #[inline]
    fn unfile(&mut self, span: SpanRef) -> SpanRef {
        self.runs.remove(span);
        span.set_arena(span.arena());
        span
    }

    /// Adds a run, joined with its neighbours.
    #[inline]
    pub fn insert(&mut self, home: &Home<impl PageSource>, span: SpanRef) {
        let mut range = span.range();
        for page in [range.start - Pages::ONE, range.end()] {
            // The entry may be stale, but a span with this mark changes only under this lock.
            if let Some(other) = home.pages.map().span_at(page)
                && other.is_in_supply(home.arena)
                && (other.range().end() == range.start || other.start() == range.end())
            {
                range.start = range.start.min(other.start());
                range.pages += other.pages();
                self.unfile(other);
                self.keep_record(other);
            }
        }
        self.file(home, span, range);
    }

    #[inline]
    pub fn keep_record(&mut self, record: SpanRef) {
        record.set_range(PageRange { start: PageId(0), pages: Pages::ZERO });
        self.records.push(record);
        self.record_count += 1;
    }

    #[inline]
    fn pop_record(&mut self) -> Option<SpanRef> {
        self.record_count = self.record_count.checked_sub(1)?;
        self.records.pop()
    }

    /// Whether it has over two records for each page. Cutting needs at most one.
    #[inline]
    pub fn has_too_many_records(&self) -> bool {
        self.record_count > 2 * self.declared.0
    }

    /// Takes `pages` from the front of one of the runs.
    #[inline]
    pub fn carve(&mut self, home: &Home<impl PageSource>, span: SpanRef, pages: Pages) -> Option<Run> {
        let (part, rest) = span.range().split_at(pages);
        Some(Run { span: self.divide(home, span, part, rest)?, backed: pages })
    }

    /// The run that suits a request best, cut to length.
    #[inline]
    pub fn take(&mut self, home: &Home<impl PageSource>, request: Request) -> Option<Run> {
        self.carve(home, self.runs.choose(request)?, request.pages)
    }

    /// Takes a `part` of one of the runs, and keeps the `rest`. `None` if there is no record for that.
    #[inline]
    fn divide(
        &mut self,
        home: &Home<impl PageSource>,
        span: SpanRef,
        part: PageRange,
        rest: PageRange,
    ) -> Option<SpanRef> {
        if rest.pages == Pages::ZERO {
            return Some(self.unfile(span));
        }
        if self.record_count == 0 {
            home.pages.add_records(&mut self.records);
            self.record_count = self.records.iter().count();
        }
        let record = self.pop_record()?;
        self.unfile(span).set_range(part);
        home.pages.map().set_ends(span);
        self.file(home, record, rest);
        Some(span)
    }

    /// Gives runs back until at most `kept` pages are left, and the records that those cannot need.
    #[inline(never)]
    pub fn cut_to(&mut self, home: &Home<impl PageSource>, kept: Pages) {
        let mut given = SpanList::new();
        // The shortest go first: they are of least use here, and may merge with others in the page heap.
        while self.runs.pages() > kept
            && let Some(span) = self.runs.best_fit(Pages::ONE)
        {
            // A run is cut only if over half of `kept` is in it. Its front stays, since a block that grew from
            // its tail would leave a higher tail, and so climb for ever.
            let front = span.pages().saturating_sub(self.runs.pages() - kept);
            let (rest, part) = span.range().split_at(if front > kept / 2 { front } else { Pages::ZERO });
            given.push(self.divide(home, span, part, rest).unwrap_or_else(|| self.unfile(span)));
        }
        let is_worth_a_visit = given.first().is_some() || self.has_too_many_records();
        while is_worth_a_visit
            && self.record_count > self.runs.pages().0
            && let Some(record) = self.pop_record()
        {
            given.push(record);
        }
        // SAFETY: the spans were given up to the supply, and have left it.
        unsafe { home.pages.deallocate_all(given) };
        self.declare(home.pages);
    }

    /// Gives back the pages beyond what demand says to keep, and says how many.
    pub fn cut_to_demand(&mut self, home: &Home<impl PageSource>) -> Pages {
        let before = self.runs.pages();
        self.cut_to(home, Pages(self.demand.kept()));
        self.demand.note_returned((before - self.runs.pages()).0);
        before - self.runs.pages()
    }

    /// The same if they are worth a visit to the page heap. Declares what is left.
    #[inline(never)]
    pub fn give_up_excess(&mut self, home: &Home<impl PageSource>) {
        if self.runs.pages() > Pages(self.demand.kept()) + PAGES_PER_VISIT {
            self.cut_to_demand(home);
        }
        self.declare(home.pages);
    }
}
