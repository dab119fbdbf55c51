//! The hugepage-aware placement policy, which keeps huge pages either full or wholly free.
//!
//! Each huge page is in one of four hands:
//!
//! | holder | has | tag in the page map |
//! |---|---|---|
//! | the cache | wholly free huge pages | none |
//! | one run | those that it covers | none |
//! | the filler | those shared by short runs and the ends of long ones | its tracker |
//! | the regions | those in which runs of awkward lengths lie end to end | apart |
//!
//! A request goes to the filler, to the regions if it suits them, and last to the cache. The cache
//! gives whole huge pages, and the filler gets what is left of the last.

mod filler;
mod page_set;
mod regions;
mod tracker;

#[cfg(test)]
mod tests;

use self::filler::{Emptied, Filler};
use self::regions::Regions;
pub use self::tracker::Tracker;
use super::legacy::Legacy;
use super::records::Records;
use super::runs::{FreePages, Grain, Request, Run, RunAllocator};
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span::SpanRef;

/// This much slack in the filler shows that short runs are too few to use up what long ones leave.
const SLACK_FOR_REGIONS: Pages = Pages::within(8 << 20);

/// Every run in `cache` starts and ends on a huge page's boundary.
pub struct HugePageAware {
    cache: Legacy,
    filler: Filler,
    regions: Regions,
}

impl HugePageAware {
    pub const fn new() -> Self {
        Self { cache: Legacy::new(), filler: Filler::new(), regions: Regions::new() }
    }

    /// An operation takes at most one record from this pool.
    pub fn trackers(&mut self) -> &mut Pool<Tracker> {
        &mut self.filler.trackers
    }

    pub fn has_returned(&self, pages: Pages) -> bool {
        self.cache.has_returned(pages)
    }

    fn allocate_in_region(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        self.regions.runs.allocate(records, request).or_else(|| {
            let grown = self.filler.slack() >= SLACK_FOR_REGIONS
                && self.regions.grow(records, &mut self.cache, request.pages);
            grown.then(|| self.regions.runs.allocate(records, request))?
        })
    }

    fn allocate_from_cache(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        let pages = request.pages.round_up(Pages::HUGE);
        // What the regions no longer use comes before pages that would have to be faulted in.
        if self.cache.free_pages().resident < pages
            && let Some(spare) = self.regions.shrink(records, pages)
        {
            self.cache.put(records, spare, false);
        }
        let whole = Request { pages, align: Pages::ONE, ..request };
        let Run { span, dirty } = self.cache.allocate(records, whole)?;
        records.reshape(span, PageRange { start: span.start(), pages: request.pages });
        self.filler.adopt(records, span.range(), dirty <= request.pages);
        Some(Run { span, dirty: dirty.min(request.pages) })
    }

    /// Frees a held span outside the regions. Its whole huge pages have no tracker, and the rest do.
    fn free(&mut self, records: &mut Records, span: SpanRef, returned: bool) {
        let range = span.range();
        if range.huge_interior().pages > Pages::ZERO {
            span.set_range(range.huge_interior());
            self.cache.put(records, span, returned);
        } else {
            // SAFETY: the caller gave the span up, and the filler keeps no record of short runs.
            unsafe { records.destroy(span) };
        }
        for end in [range.head(), range.tail()] {
            if end.pages > Pages::ZERO
                && let Some(Emptied { span, returned }) = self.filler.free(records, end, returned)
            {
                self.cache.put(records, span, returned);
            }
        }
    }

    fn shrink(&mut self, records: &mut Records, span: SpanRef, pages: Pages) {
        let (whole, kept) = (span.range(), PageRange { start: span.start(), pages });
        let mut rest = PageRange::between(kept.end(), whole.end());
        records.reshape(span, kept);
        if whole.huge_interior().addresses().contains(&kept.end().address()) {
            self.filler.adopt(records, kept, false);
            rest = PageRange::between(rest.head().end(), rest.end());
        }
        if rest.pages > Pages::ZERO {
            let rest = records.create(rest);
            self.free(records, rest, false);
        }
    }

    /// Grows through the rest of the run's last huge page, and then through the cache.
    fn grow(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId> {
        let (before, after) = (span.range(), PageRange { start: span.start(), pages });
        let near = PageRange::between(before.end(), after.end()).head();
        if near.pages > Pages::ZERO {
            self.filler.first_in_use(records, near).map_or(Ok(()), Err)?;
        }
        if near.end() < after.end() {
            span.set_range(PageRange::between(before.start, near.end()));
            let rounded = after.end().align_up(Pages::HUGE) - after.start;
            self.cache.resize(records, span, rounded).inspect_err(|_| span.set_range(before))?;
            self.filler.adopt(records, after, false);
        }
        if near.pages > Pages::ZERO {
            self.filler.extend(records, before, near);
        }
        records.reshape(span, after);
        Ok(())
    }

    fn take_whole(&mut self, records: &mut Records, most: Pages) -> Option<SpanRef> {
        self.cache.take_resident(records, most, Grain::Huge).or_else(|| self.regions.shrink(records, most))
    }
}

impl RunAllocator for HugePageAware {
    fn allocate(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        (self.filler.allocate(records, request))
            .or_else(|| Regions::suit(request).then(|| self.allocate_in_region(records, request))?)
            .or_else(|| self.allocate_from_cache(records, request))
    }

    fn resize(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId> {
        if Regions::hold(records, span.start()) {
            self.regions.runs.resize(records, span, pages)
        } else if pages < span.pages() {
            self.shrink(records, span, pages);
            Ok(())
        } else {
            self.grow(records, span, pages)
        }
    }

    fn take_resident(&mut self, records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef> {
        if grain == Grain::Huge {
            return self.take_whole(records, most);
        }
        // Giving a little too much is better than breaking a huge page.
        (self.take_whole(records, most.max(Pages::HUGE)))
            .or_else(|| self.filler.take_resident(records, most))
            .or_else(|| self.regions.runs.take_resident(records, most, grain))
    }

    fn take_returned(&mut self, fewest: Pages) -> Option<SpanRef> {
        self.cache.take_returned(fewest).or_else(|| self.regions.runs.take_returned(fewest))
    }

    fn take_at(&mut self, records: &mut Records, range: PageRange) -> Option<SpanRef> {
        if Regions::hold(records, range.start) {
            self.regions.runs.take_at(records, range)
        } else {
            self.filler.take_at(records, range)
        }
    }

    fn put(&mut self, records: &mut Records, span: SpanRef, returned: bool) {
        if Regions::hold(records, span.start()) {
            self.regions.runs.put(records, span, returned);
        } else {
            self.free(records, span, returned);
        }
    }

    fn free_pages(&self) -> FreePages {
        self.cache.free_pages() + self.filler.free_pages() + self.regions.runs.free_pages()
    }
}
