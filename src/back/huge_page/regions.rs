//! Regions: stretches of huge pages in which runs of awkward lengths, such as 2.1 MiB, lie end to
//! end without regard to the boundaries between them.

use crate::back::legacy::Legacy;
use crate::back::records::Records;
use crate::back::runs::{Grain, Request, Run, RunAllocator};
use crate::metadata::page_map::Tag;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;

/// What the regions take from the cache at a time, if it has that much in one piece.
const STEP: Pages = Pages::within(64 << 20);

/// The free runs of all regions. A huge page is in a region exactly while its tag is [`Tag::APART`],
/// which also keeps these runs from merging with the cache's.
pub struct Regions {
    pub runs: Legacy,
}

impl Regions {
    pub const fn new() -> Self {
        Self { runs: Legacy::new() }
    }

    pub fn hold(records: &Records, page: PageId) -> bool {
        records.map.tag_at(page) == Tag::APART
    }

    /// Whether rounding the request up to whole huge pages would add more than a sixteenth.
    pub fn suit(Request { pages, align, .. }: Request) -> bool {
        align == Pages::ONE && pages > Pages::HUGE / 2 && pages.round_up(Pages::HUGE) - pages > pages / 16
    }

    /// Takes enough huge pages for `pages` from the cache, and more if it can. False if it cannot.
    pub fn grow(&mut self, records: &mut Records, cache: &mut Legacy, pages: Pages) -> bool {
        let needed = pages.round_up(Pages::HUGE);
        let steps = core::iter::successors(Some(STEP), |&step| Some(step / 2));
        let mut lengths = steps.take_while(|&step| step > needed).chain([needed]);
        let Some(Run { span, dirty }) = lengths.find_map(|step| cache.allocate(records, Request::of(step)))
        else {
            return false;
        };
        let whole = span.range();
        // SAFETY: the record was given out just now, and its pages get others below.
        unsafe { records.destroy(span) };
        records.map.set_tags(whole, Tag::APART);
        let resident = PageRange { start: whole.start, pages: dirty };
        for (part, returned) in [(resident, false), (PageRange::between(resident.end(), whole.end()), true)] {
            if part.pages > Pages::ZERO {
                let part = records.create(part);
                self.runs.put(records, part, returned);
            }
        }
        true
    }

    /// Gives up to `most` pages in whole, free and resident huge pages, which leave their region.
    pub fn shrink(&mut self, records: &mut Records, most: Pages) -> Option<SpanRef> {
        let span = self.runs.take_resident(records, most, Grain::Huge)?;
        records.map.set_tags(span.range(), Tag::NONE);
        Some(span)
    }
}
