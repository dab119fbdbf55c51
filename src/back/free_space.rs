//! The heap's free pages: one set of runs, which split when a part is taken and merge when one comes back.

use super::placement::Placement;
use super::records::Records;
use super::request::{Request, Run};
use super::residency::{Grain, Residency};
use crate::metadata::backed::Backed;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span::{SpanRef, SpanState};

/// No two free runs touch, and each has its ends in the page map. The count of backed pages in its record
/// agrees with the map's bits.
///
/// Spans cross this interface held. A call may create up to `RECORDS_PER_OPERATION` records, except for
/// [`Self::put`], which needs none.
pub struct FreeSpace {
    pub records: Records,
    residency: Residency,
    /// The backed pages of the huge pages that are marked as lazy.
    lazy: Pages,
    pub placement: Placement,
}

impl FreeSpace {
    pub const fn new(map: &'static PageMap) -> Self {
        let records = Records { map, pool: Pool::new() };
        Self { records, residency: Residency::new(), lazy: Pages::ZERO, placement: Placement::new() }
    }

    /// The free pages that may be backed.
    #[inline]
    pub fn backed(&self) -> Pages {
        self.residency.backed
    }

    /// Those of them that are not lazy. Gaps that fill no huge page cannot be made so. As many of those as there
    /// are pages `in_use` are left out, or a large heap would have to advise the kernel at every free.
    #[inline]
    pub fn eager(&self, in_use: Pages) -> Pages {
        let gaps = self.backed() - self.residency.in_whole;
        (self.backed() - self.lazy).saturating_sub(gaps.min(in_use))
    }

    /// Those that are known to share a larger page of the kernel's with a live block.
    #[inline]
    pub fn pinned(&self) -> Pages {
        self.residency.pinned
    }

    #[inline]
    pub fn bits(&self) -> Backed<'static> {
        Backed(self.records.map)
    }

    #[inline]
    fn file(&mut self, span: SpanRef, backed: Pages) {
        debug_assert!(span.pages() > Pages::HUGE || backed == self.bits().pages(span.range()));
        debug_assert!(
            [self.records.free_before(span.start()), self.records.free_at(span.range().end())]
                .into_iter()
                .all(|next| next.is_none_or(|next| next.pages().max(span.pages()) > Pages::MAX / 4))
        );
        span.set_state(SpanState::Free);
        span.set_backed(backed);
        span.set_filing(Residency::filing(span.pages(), self.placement.rank(self.records.map, span.range())));
        self.placement.insert(span);
        self.residency.insert(span);
    }

    /// Takes a free run out, and says how many of its pages are backed.
    #[inline]
    fn unfile(&mut self, span: SpanRef) -> Pages {
        debug_assert_eq!(span.state(), SpanState::Free);
        self.placement.remove(span);
        // SAFETY: only `file` makes a span free.
        unsafe { self.residency.remove(span) };
        span.set_state(SpanState::Held);
        span.backed()
    }

    /// Cuts `part` out of a free run, whose record goes on to describe it.
    #[inline]
    fn carve(&mut self, span: SpanRef, part: PageRange) -> Run {
        let (whole, all, bits) = (span.range(), self.unfile(span), self.bits());
        let count = |range: PageRange| match all {
            Pages::ZERO => all,
            _ if all == whole.pages || range.pages == Pages::ZERO => range.pages,
            _ => bits.pages(range),
        };
        let (below, above) =
            (PageRange::between(whole.start, part.start), PageRange::between(part.end(), whole.end()));
        let backed = count(part);
        self.rerank(part, false, whole);
        if self.lazy > Pages::ZERO {
            self.mark_lazy(part, false);
        }
        // Either side may be very long, so only the shorter is counted.
        let backed_below =
            if below.pages <= above.pages { count(below) } else { all - backed - count(above) };
        for (rest, backed) in [(below, backed_below), (above, all - backed - backed_below)] {
            if rest.pages > Pages::ZERO {
                let rest = self.records.create(rest);
                self.file(rest, backed);
            }
        }
        self.records.reshape(span, part);
        Run { span, backed }
    }

    /// Takes in a held span, of whose pages the map's bits call so many `backed`.
    #[inline]
    pub fn put(&mut self, span: SpanRef, mut backed: Pages) {
        let (freed, mut range) = (span.range(), span.range());
        for neighbour in [self.records.free_before(range.start), self.records.free_at(range.end())] {
            if let Some(neighbour) = neighbour.filter(|other| other.pages() + range.pages <= Pages::MAX) {
                backed += self.unfile(neighbour);
                range = PageRange {
                    start: range.start.min(neighbour.start()),
                    pages: range.pages + neighbour.pages(),
                };
                // SAFETY: the neighbour has just been taken out.
                unsafe { self.records.destroy(neighbour) };
            }
        }
        self.records.reshape(span, range);
        self.rerank(freed, true, range);
        self.file(span, backed);
    }

    /// The same for whole huge pages that have been made lazy.
    pub fn put_lazy(&mut self, span: SpanRef) {
        self.mark_lazy(span.range(), true);
        self.put(span, self.bits().pages(span.range()));
    }

    /// Marks the free huge pages that `range` reaches into. Only those with backed pages are ever lazy.
    #[inline(never)]
    fn mark_lazy(&mut self, range: PageRange, is_lazy: bool) {
        for huge_page in range.huge_pages() {
            if let Some(notes) = self.records.map.huge_page(huge_page.start)
                && notes.is_lazy.get() != is_lazy
                && let backed = self.bits().pages(huge_page)
                && backed > Pages::ZERO
            {
                notes.is_lazy.set(is_lazy);
                self.lazy = if is_lazy { self.lazy + backed } else { self.lazy - backed };
            }
        }
    }

    /// Tells the hugepage-aware back end that pages have `changed`. They lie in the held span `around`, the
    /// rest of which is about to be filed.
    #[inline]
    fn rerank(&mut self, changed: PageRange, is_free: bool, around: PageRange) {
        if self.placement.is_huge_page_aware {
            self.rerank_huge_pages(changed, is_free, around);
        }
    }

    #[inline(never)]
    fn rerank_huge_pages(&mut self, changed: PageRange, is_free: bool, around: PageRange) {
        let map = self.records.map;
        for PageRange { start, .. } in changed.huge_pages() {
            let end = start + Pages::HUGE;
            let within = |range: PageRange| PageRange::between(start.max(range.start), end.min(range.end()));
            let unfiled = within(around).pages - if is_free { Pages::ZERO } else { within(changed).pages };
            if Placement::count(map, within(changed), is_free).is_none_or(|free| free == unfiled) {
                continue;
            }
            // Spans that are in use may change meanwhile, so each is read once. That only ends the walk early.
            let range_at =
                |page| map.span_at(page).map(|span| span.range()).filter(|range| range.pages > Pages::ZERO);
            let starting_at = |page| range_at(page).filter(|range| range.start == page && page < end);
            let ending_at =
                |page| range_at(page - Pages::ONE).filter(|range| range.end() == page && page > start);
            // Plain loops, since this ends the deepest chain of calls and chained iterators take more stack.
            let mut page = around.start;
            while let Some(range) = starting_at(page) {
                page = range.end();
                if range.start >= start {
                    self.rerank_at(range.start);
                }
            }
            page = around.start;
            while let Some(range) = ending_at(page).filter(|range| range.start >= start) {
                page = range.start;
                self.rerank_at(page);
            }
        }
    }

    /// Files the free run that starts at `page` again, if there is one and its rank has changed.
    #[inline(always)]
    fn rerank_at(&mut self, page: PageId) {
        let (map, run) = (self.records.map, self.records.free_at(page));
        if let Some(run) = run.filter(|run| run.filing().rank != self.placement.rank(map, run.range())) {
            let backed = self.unfile(run);
            self.file(run, backed);
        }
    }

    /// `None` asks for more address space, if the heap may grow.
    #[inline]
    pub fn take(&mut self, request: Request) -> Option<Run> {
        let span = self.placement.choose(request)?;
        let part = request.within(span.range())?;
        (request.may_grow || self.bits().pages(part) == part.pages).then(|| self.carve(span, part))
    }

    /// Takes the pages that follow a held span. The error is the first page that stands in the way.
    pub fn take_at(&mut self, range: PageRange) -> Result<Run, PageId> {
        let next = self.records.free_at(range.start).ok_or(range.start)?;
        if next.pages() < range.pages { Err(next.range().end()) } else { Ok(self.carve(next, range)) }
    }

    /// Notes that `range` has been unmapped. If the heap ended there, it grows there again.
    pub fn retreat(&mut self, range: PageRange) {
        if self.placement.end() == range.end() && self.placement.frontier().is_none() {
            let last = self.records.free_before(range.start).map(|span| (span, self.unfile(span)));
            self.placement.set_end(range.start);
            if let Some((span, backed)) = last {
                self.file(span, backed);
            }
        }
    }

    /// Takes about `most` pages that are to be released.
    pub fn take_backed(&mut self, most: Pages, grain: Grain) -> Option<Run> {
        let (span, part) = self.residency.next(self.bits(), most, grain)?;
        Some(self.carve(span, part))
    }

    /// Takes whole huge pages that are backed and not lazy yet: about `most`, from the top of a run down.
    pub fn take_eager(&mut self, most: Pages) -> Option<Run> {
        let (map, bits) = (self.records.map, self.bits());
        let is_eager = |page: &PageRange| {
            map.huge_page(page.start).is_some_and(|notes| !notes.is_lazy.get())
                && bits.pages(*page) > Pages::ZERO
        };
        let highest = |run: PageRange| {
            let mut downward = run.huge_interior().huge_pages().rev();
            let last = downward.find(is_eager)?;
            let first =
                downward.take_while(is_eager).take((most.0 - 1) / Pages::HUGE.0).last().unwrap_or(last);
            Some(PageRange::between(first.start, last.end()))
        };
        let (span, part) = self.residency.next_eager(highest)?;
        Some(self.carve(span, part))
    }

    /// Takes the `part` that there is of one long run after another.
    pub fn take_from_long_runs(
        &mut self,
        cursor: &mut Cursor,
        part: impl Fn(PageRange) -> Option<PageRange>,
    ) -> Option<Run> {
        loop {
            let (pages, from) = cursor.0?;
            let next = self.placement.long_run_from(pages, from);
            cursor.0 = next.map(|span| (span.pages(), span.range().end()));
            let span = next.or(self.placement.frontier())?;
            if let Some(part) = part(span.range()).filter(|part| part.pages > Pages::ZERO) {
                return Some(self.carve(span, part));
            }
        }
    }
}

/// How far a walk through the long runs has come, by length and address.
pub struct Cursor(Option<(Pages, PageId)>);

impl Cursor {
    pub const START: Self = Self(Some((Pages::ZERO, PageId(0))));
}
