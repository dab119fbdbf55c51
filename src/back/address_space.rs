//! How the page heap gets address space, and gives it up when the kernel has no more.

use super::page_heap::PageHeap;
use super::runs::{Grain, Request, Run, RunAllocator};
use crate::metadata::page_map::Tag;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::system::memory::{Commit, HUGE_PAGE, OS_PAGE, Os};

const SMALLEST_STEP: Pages = Pages::within(8 << 20);
const LARGEST_STEP: Pages = Pages::within(1 << 30);
/// The kernel places mappings downward. The heap starts this far below them and grows upward, so
/// that it stays one mapping and a block at its end can grow in place.
const HEADROOM: usize = 16 << 40;

/// What the `space` lock guards.
pub struct AddressSpace {
    /// The ranges that the policy's pages lie in. The page map does not lead to these records.
    regions: SpanList,
    /// Where the heap grows next: the end of what is left of the newest mapping.
    top: PageId,
    /// Free runs that the kernel would not release, withheld so that others get their turn.
    pub refused: SpanList,
}

impl AddressSpace {
    pub const fn new() -> Self {
        Self { regions: SpanList::new(), top: PageId(0), refused: SpanList::new() }
    }
}

impl<O: Os> PageHeap<O> {
    #[cold]
    pub(super) fn allocate_with_more_space(&self, request: Request) -> Option<Run> {
        let mut space = self.space.lock();
        self.advise_if_suited(&space, request.pages);
        // Only once: with no room left for records, each round would undo the one before.
        let mut may_unmap = true;
        let run = loop {
            if let Some(run) = self.try_allocate(request, true) {
                break run;
            }
            if !self.lock().admits(request.pages) {
                return None;
            }
            let needed = request.padded();
            if !(self.extend(&mut space, needed)
                || core::mem::take(&mut may_unmap)
                    && self.unmap_free(&mut space)
                    && self.extend(&mut space, needed))
            {
                return None;
            }
        };
        drop(space);
        self.finish(self.lock());
        Some(run)
    }

    /// Maps more pages if the heap ends at `page`.
    pub(super) fn extend_at(&self, page: PageId, needed: Pages) -> bool {
        let mut space = self.space.lock();
        space.top == page && self.extend(&mut space, needed)
    }

    /// Maps at least `needed` pages, in steps that grow with the heap and shrink when refused.
    fn extend(&self, space: &mut AddressSpace, needed: Pages) -> bool {
        let needed = needed.round_up(Pages::HUGE);
        let mut step = (self.lock().mapped / 4).clamp(SMALLEST_STEP, LARGEST_STEP);
        let hint = if space.top == PageId(0) { self.first_address() } else { space.top.address() };
        loop {
            let pages = step.max(needed).round_up(Pages::HUGE);
            if let Some(start) = self.os.map(hint, pages.bytes(), HUGE_PAGE, Commit::Lazy) {
                let range = PageRange { start: PageId::containing(start), pages };
                if self.map.cover(&self.os, range) && self.adopt(space, range) {
                    return true;
                }
                // SAFETY: mapped just now and never handed out.
                unsafe { self.os.unmap(start, pages.bytes()) };
            }
            if pages == needed {
                return false;
            }
            step = step.min(pages) / 4;
        }
    }

    /// Inherits the randomness of the kernel's own choice of address.
    fn first_address(&self) -> usize {
        self.os.map(0, OS_PAGE, OS_PAGE, Commit::Lazy).map_or(0, |probe| {
            // SAFETY: mapped just now and never handed out.
            unsafe { self.os.unmap(probe, OS_PAGE) };
            probe.saturating_sub(HEADROOM) & !(HUGE_PAGE - 1)
        })
    }

    fn adopt(&self, space: &mut AddressSpace, range: PageRange) -> bool {
        let huge = self.lock().huge;
        self.os.advise_huge(range.start.address(), range.pages.bytes(), huge);
        let Some(mut guard) = self.lock_with_records() else { return false };
        let core = &mut *guard;
        let adjoins = |last: &SpanRef| last.range().end() == range.start && last.pages() < Pages::MAX / 2;
        match space.regions.first().filter(adjoins) {
            Some(last) => last.set_range(PageRange::between(last.start(), range.end())),
            None => space.regions.push(core.records.create_unlisted(range)),
        }
        space.top = range.end();
        core.mapped += range.pages;
        let span = core.records.create(range);
        core.policy.put(&mut core.records, span, true);
        true
    }

    /// Gives up the address space of all free huge pages, so that it can be had again in one
    /// piece. True if there were any.
    #[cold]
    pub(super) fn unmap_free(&self, space: &mut AddressSpace) -> bool {
        // Bounded, since other threads may go on freeing.
        let mut rest = self.lock().resident();
        while rest > Pages::ZERO
            && let Some((pages, _)) = self.release_run(space, Pages::MAX, Grain::Any)
        {
            rest = rest.saturating_sub(pages);
        }
        self.restore_refused(space);
        let (mut kept, mut any) = (SpanList::new(), false);
        while let Some(span) =
            self.lock_with_reserve().and_then(|mut core| core.policy.take_returned(Pages::HUGE))
        {
            let interior = span.range().huge_interior();
            if interior.pages > Pages::ZERO && self.disown(space, span, interior) {
                any = true;
            } else {
                kept.push(span);
            }
        }
        self.put_all(&mut kept, true);
        any
    }

    /// Unmaps `part` of a withheld returned span, and gives the rest back to the policy.
    fn disown(&self, space: &mut AddressSpace, span: SpanRef, part: PageRange) -> bool {
        // Records first: once the pages are gone there is no way back.
        let Some(spares) =
            self.lock_with_reserve().map(|mut core| [(); 3].map(|()| core.records.create_unlisted(part)))
        else {
            return false;
        };
        // SAFETY: the pages are free, and withheld from the policy.
        let unmapped = unsafe {
            self.map.release_interior(&self.os, part);
            self.os.unmap(part.start.address(), part.pages.bytes())
        };
        let core = &mut *self.lock();
        let mut spares = spares.into_iter();
        if unmapped {
            core.mapped -= part.pages;
            if space.top == part.end() {
                space.top = part.start;
            }
            self.map.set_tags(part, Tag::NONE);
            for (rest, record) in around(span.range(), part).zip(&mut spares) {
                core.records.reshape(record, rest);
                core.policy.put(&mut core.records, record, true);
            }
            core.records.destroy(span);
            // Mappings that adjoin may have a record each, so the part can reach into several.
            let overlaps =
                |region: &SpanRef| region.start() < part.end() && part.start < region.range().end();
            while let Some(region) = { space.regions.iter().find(overlaps) } {
                space.regions.remove(region);
                let mut own = Some(region);
                // Only a region with pages left on both sides needs a spare, and then it is the only one.
                let records = core::iter::from_fn(|| own.take().or_else(|| spares.next()));
                for (rest, record) in around(region.range(), part).zip(records) {
                    record.set_range(rest);
                    space.regions.push(record);
                }
                own.inspect(|unused| core.records.destroy(unused));
            }
        }
        spares.for_each(|unused| core.records.destroy(unused));
        unmapped
    }

    /// Gives withheld spans back to the policy.
    pub(super) fn put_all(&self, spans: &mut SpanList, returned: bool) {
        while let Some(span) = spans.pop() {
            let core = &mut *self.lock();
            core.policy.put(&mut core.records, span, returned);
            self.account(core);
        }
    }

    /// Asks for huge pages if they suit the heap once it has `more` pages in use.
    pub(super) fn advise_if_suited(&self, space: &AddressSpace, more: Pages) {
        if self.lock().suits_huge_pages(more) {
            self.advise(space, true);
        }
    }

    /// Gives the whole heap one advice, which keeps it one mapping.
    pub(super) fn advise(&self, space: &AddressSpace, huge: bool) {
        if core::mem::replace(&mut self.lock().huge, huge) != huge {
            for region in space.regions.iter() {
                self.os.advise_huge(region.address(), region.pages().bytes(), huge);
            }
        }
    }
}

/// What is left of `whole` on either side of `part`.
fn around(whole: PageRange, part: PageRange) -> impl Iterator<Item = PageRange> {
    let sides = [PageRange::between(whole.start, part.start), PageRange::between(part.end(), whole.end())];
    sides.into_iter().filter(|side| side.pages > Pages::ZERO)
}
