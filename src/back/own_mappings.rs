//! Blocks so large that each gets a new mapping of its own. The kernel checks that it could back them, and moves
//! them without copying. Unmapping one ends the locks, protections and advice that the program gave it. Callers
//! hold no lock.

use super::huge_pages::HugePages;
use super::request::{Obstacle, Request, Run};
use super::shared::{Locked, Shared};
use super::tuning::MOST_MAPPINGS;
use crate::metadata::page_map::SpareNodes;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_notes::Arrival;
use crate::system::memory::{Commit, HUGE_PAGE, Os};

/// Counts `pages` as mapped and in use, if the hard limit allows.
fn charge(locked: &mut Locked<impl Os>, pages: Pages) -> bool {
    let admitted = locked.admits(pages);
    if admitted {
        locked.note_mapped(pages);
    }
    admitted
}

pub(super) struct OwnMappings<'a, O: 'static> {
    pub shared: &'a Shared<O>,
    pub huge_pages: &'a HugePages,
}

impl<O: Os> OwnMappings<'_, O> {
    /// [`Obstacle::NoRoom`] leaves the block to the heap's own address space.
    #[cold]
    #[inline(never)]
    pub fn allocate(&self, request: Request) -> Result<Run, Obstacle> {
        let Shared { os, map, .. } = self.shared;
        if request.pages > Pages::MAX {
            return Err(Obstacle::Refused);
        }
        let bytes = request.pages.bytes();
        let align = request.align.bytes().max(if bytes >= HUGE_PAGE { HUGE_PAGE } else { 0 });
        let start = os.map(0, bytes, align, Commit::Checked).ok_or(Obstacle::NoRoom)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        let entered = self.enter(range);
        if entered.is_err() {
            // SAFETY: mapped just now and never handed out.
            unsafe { os.unmap(start, bytes) };
        }
        let span = entered?;
        span.set_origin(Origin::OwnMapping);
        // No other entry of the page map is ever read.
        map.set_span(span.start(), span);
        self.huge_pages.advise_mapping(self.shared, range);
        Ok(Run { span, backed: Pages::ZERO })
    }

    /// Counts a new mapping, and gives it a record.
    fn enter(&self, range: PageRange) -> Result<SpanRef, Obstacle> {
        if !self.shared.map.cover(&self.shared.os, PageRange { pages: Pages::ONE, ..range }) {
            return Err(Obstacle::NoRoom);
        }
        let mut locked = self.shared.lock_with_records()?;
        if locked.own_mappings >= MOST_MAPPINGS {
            return Err(Obstacle::NoRoom);
        } else if !charge(&mut locked, range.pages) {
            return Err(Obstacle::Refused);
        }
        locked.own_mappings += 1;
        Ok(locked.space.records.create_unlisted(range))
    }

    /// # Safety
    /// The span is held and has its own mapping, and nothing uses it.
    #[cold]
    #[inline(never)]
    pub unsafe fn deallocate(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe {
            self.discard_from(span.address(), span.range());
            self.shared.hand_in(span, Arrival::Unmapped);
        }
    }

    /// Unmaps the kernel's pages from `address` to the end of a `mapping`.
    ///
    /// # Safety
    /// Nothing uses them.
    unsafe fn discard_from(&self, address: usize, mapping: PageRange) {
        let os = &self.shared.os;
        let pages = os.whole_pages(address..mapping.end().address().next_multiple_of(os.page_size()));
        if !pages.is_empty() {
            // SAFETY: as the caller promises. The kernel rounded the mapping up to that end.
            unsafe { os.discard(pages) };
        }
    }

    /// # Safety
    /// The span has its own mapping, and the caller alone uses it and gives up any tail.
    #[cold]
    #[inline(never)]
    pub unsafe fn resize(&self, span: SpanRef, request: Request) -> bool {
        let before = span.range();
        if request.pages <= before.pages {
            let (kept, tail) = before.split_at(request.pages);
            span.set_range(kept);
            // SAFETY: the caller gives the tail up.
            unsafe { self.discard_from(tail.start.address(), before) };
            self.shared.lock().note_unmapped(tail.pages);
            return true;
        }
        let more = request.pages - before.pages;
        if !charge(&mut self.shared.lock(), more) {
            return false;
        }
        // SAFETY: as the caller promises.
        let grown = unsafe { self.remap(span, request) }.is_some();
        if !grown {
            self.shared.lock().note_unmapped(more);
        }
        grown
    }

    /// Has the kernel lengthen a block's mapping, and moves the span with it.
    ///
    /// # Safety
    /// As for [`Self::resize`].
    unsafe fn remap(&self, span: SpanRef, request: Request) -> Option<()> {
        let Shared { os, map, .. } = self.shared;
        // The new address is known only once there is no way back.
        let nodes = SpareNodes::map(os)?;
        // SAFETY: as the caller promises.
        let start =
            unsafe { os.lengthen(span.range().addresses(), request.pages.bytes(), request.align.bytes()) }?;
        let start = PageId::containing(start);
        span.set_range(PageRange { start, pages: request.pages });
        map.cover_with(nodes, start);
        map.set_span(start, span);
        Some(())
    }
}
