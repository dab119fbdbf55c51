//! The legacy placement policy: best fit, split on allocation, merge on free.

use super::free_runs::FreeRuns;
use super::records::Records;
use super::runs::{FreePages, Grain, Request, Run, RunAllocator};
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span::SpanState::{self, Held, Resident, Returned};

/// Every free span is in the set that its state names, and no two in one set touch.
pub struct Legacy {
    resident: FreeRuns,
    returned: FreeRuns,
}

impl Legacy {
    pub const fn new() -> Self {
        Self { resident: FreeRuns::new(), returned: FreeRuns::new() }
    }

    pub fn has_returned(&self, pages: Pages) -> bool {
        self.returned.best_fit(pages).is_some()
    }

    #[inline]
    pub fn slivers(&self) -> Pages {
        self.resident.slivers()
    }

    #[inline]
    fn runs(&mut self, state: SpanState) -> &mut FreeRuns {
        if state == Resident { &mut self.resident } else { &mut self.returned }
    }

    /// Frees a held span into `state`, merged with its neighbours.
    #[inline]
    fn merge(&mut self, records: &mut Records, span: SpanRef, state: SpanState) {
        let mut range = span.range();
        for neighbour in [records.ending_at(range.start, state), records.starting_at(range.end(), state)] {
            if let Some(neighbour) = neighbour.filter(|other| other.pages() + range.pages <= Pages::MAX) {
                self.runs(state).remove(neighbour);
                range.start = range.start.min(neighbour.start());
                range.pages += neighbour.pages();
                // SAFETY: the neighbour has just left its list.
                unsafe { records.destroy(neighbour) };
            }
        }
        records.reshape(span, range);
        span.set_state(state);
        self.runs(state).insert(span);
    }

    /// Cuts `part` out of a free span, whose record goes on to describe it.
    #[inline]
    fn carve(&mut self, records: &mut Records, span: SpanRef, part: PageRange) -> SpanRef {
        let (state, whole) = (span.state(), span.range());
        self.runs(state).remove(span);
        for rest in [PageRange::between(whole.start, part.start), PageRange::between(part.end(), whole.end())]
        {
            if rest.pages > Pages::ZERO {
                let rest = records.create(rest);
                rest.set_state(state);
                self.runs(state).insert(rest);
            }
        }
        span.set_state(Held);
        records.reshape(span, part);
        span
    }

    /// Counts `part` of a returned span as resident, since it is about to be touched, and gives the
    /// resident span that now holds it.
    fn promote(&mut self, records: &mut Records, span: SpanRef, part: PageRange) -> SpanRef {
        let promoted = self.carve(records, span, part);
        self.merge(records, promoted, Resident);
        promoted
    }

    /// Serves a request that no resident run holds. It starts in the resident run before the
    /// returned one, if there is one, so that fewer new pages are touched.
    fn allocate_returned(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        let fresh = self.returned.choose(request).or_else(|| {
            let longest = self.resident.longest()?;
            let after = records.starting_at(longest.range().end(), Returned)?;
            (longest.pages() + after.pages() >= request.padded()).then_some(after)
        })?;
        let first_zero = fresh.start();
        let before = records.ending_at(first_zero, Resident);
        let before = before.filter(|before| before.pages() + fresh.pages() <= Pages::MAX);
        let start = before.unwrap_or(fresh).start().align_up(request.align);
        let part = PageRange { start, pages: request.pages };
        let new = PageRange::between(start.max(first_zero), part.end());
        let holder = match before {
            Some(before) if new.pages == Pages::ZERO => before,
            _ => self.promote(records, fresh, new),
        };
        Some(Run { span: self.carve(records, holder, part), dirty: part.pages - new.pages })
    }

    fn grow(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId> {
        let free_at = |records: &Records, page| {
            records.starting_at(page, Resident).or_else(|| records.starting_at(page, Returned))
        };
        let goal = span.start() + pages;
        let mut reach = span.range().end();
        while reach < goal {
            reach = free_at(records, reach).ok_or(reach)?.range().end();
        }
        while let end = span.range().end()
            && end < goal
        {
            let mut next = free_at(records, end).ok_or(end)?;
            let part = PageRange::between(end, goal.min(next.range().end()));
            if next.state() == Returned {
                next = self.promote(records, next, part);
            }
            let taken = self.carve(records, next, part);
            // SAFETY: the record was carved out just now, and is in no list.
            unsafe { records.destroy(taken) };
            records.reshape(span, PageRange::between(span.start(), part.end()));
        }
        Ok(())
    }
}

impl RunAllocator for Legacy {
    #[inline]
    fn allocate(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        let Some(span) = self.resident.choose(request) else {
            return self.allocate_returned(records, request);
        };
        let part = PageRange { start: span.start().align_up(request.align), pages: request.pages };
        Some(Run { span: self.carve(records, span, part), dirty: request.pages })
    }

    fn resize(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId> {
        if pages >= span.pages() {
            return self.grow(records, span, pages);
        }
        let tail = records.create(PageRange::between(span.start() + pages, span.range().end()));
        records.reshape(span, PageRange { start: span.start(), pages });
        self.merge(records, tail, Resident);
        Ok(())
    }

    /// Takes from the end of the longest run, which allocation reaches last.
    fn take_resident(&mut self, records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef> {
        let span = self.resident.longest()?;
        let (range, most) = match grain {
            Grain::Huge => (span.range().huge_interior(), Pages::HUGE * (most.0 / Pages::HUGE.0)),
            Grain::Any => (span.range(), most),
        };
        let part = PageRange::between(range.end() - most.min(range.pages), range.end());
        (part.pages > Pages::ZERO).then(|| self.carve(records, span, part))
    }

    fn take_returned(&mut self, fewest: Pages) -> Option<SpanRef> {
        let span = self.returned.longest().filter(|span| span.pages() >= fewest)?;
        self.returned.remove(span);
        span.set_state(Held);
        Some(span)
    }

    fn take_at(&mut self, records: &mut Records, range: PageRange) -> Option<SpanRef> {
        let span = records.starting_at(range.start, Returned).filter(|span| span.pages() >= range.pages)?;
        Some(self.carve(records, span, range))
    }

    #[inline]
    fn put(&mut self, records: &mut Records, span: SpanRef, returned: bool) {
        self.merge(records, span, if returned { Returned } else { Resident });
    }

    #[inline]
    fn free_pages(&self) -> FreePages {
        FreePages { resident: self.resident.pages(), returned: self.returned.pages() }
    }
}
