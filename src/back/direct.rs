//! Blocks so large, or so strictly aligned, that each gets a mapping of its own. The kernel checks
//! that it could back them, moves them without copying, and has them back as soon as they are freed.

use super::page_heap::PageHeap;
use super::runs::{Request, Run};
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::settings::HugePages;
use crate::system::memory::{Commit, HUGE_PAGE, OS_PAGE, Os};

const DIRECT_FROM: Pages = Pages::within(1 << 30);

#[inline]
pub fn suits(request: Request) -> bool {
    request.pages >= DIRECT_FROM || request.align > Pages::HUGE
}

impl<O: Os> PageHeap<O> {
    /// Counts `pages` as mapped and in use, if the hard limit allows.
    fn charge(&self, pages: Pages) -> bool {
        let mut core = self.lock();
        if !core.admits(pages) {
            return false;
        }
        core.in_use += pages;
        core.mapped += pages;
        self.finish(core);
        true
    }

    fn refund(&self, pages: Pages) {
        let core = &mut *self.lock();
        core.in_use -= pages;
        core.mapped -= pages;
        self.account(core);
    }

    /// A new mapping, whose first and last page the page map covers.
    fn map_direct(&self, request: Request) -> Option<PageRange> {
        if request.pages > Pages::MAX {
            return None;
        }
        let (bytes, align) = (request.pages.bytes(), request.align.bytes().max(HUGE_PAGE));
        let map = || self.os.map(0, bytes, align, Commit::Checked);
        let make_room = || self.could_make_room(request.pages) && self.unmap_free(&mut self.space.lock());
        let start = map().or_else(|| make_room().then(map)?)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        if !self.cover_ends(range) {
            // SAFETY: mapped just now and never handed out.
            unsafe { self.os.unmap(start, bytes) };
            return None;
        }
        Some(range)
    }

    /// Whether the kernel might map `pages` once it had the free pages back. An absurd request so
    /// leaves the heap as it was.
    fn could_make_room(&self, pages: Pages) -> bool {
        let free = {
            let core = self.lock();
            core.mapped - core.in_use
        };
        let bytes = pages.saturating_sub(free).bytes();
        let probe = || self.os.map(0, bytes, OS_PAGE, Commit::Checked);
        // SAFETY: mapped just now and never handed out.
        bytes == 0 || probe().inspect(|&start| _ = unsafe { self.os.unmap(start, bytes) }).is_some()
    }

    fn cover_ends(&self, range: PageRange) -> bool {
        let ends = [range.start, range.end() - Pages::ONE];
        ends.into_iter().all(|start| self.map.cover(&self.os, PageRange { start, pages: Pages::ONE }))
    }

    #[cold]
    pub(super) fn allocate_direct(&self, request: Request) -> Option<Run> {
        let range = self.map_direct(request)?;
        if self.charge(range.pages) {
            if let Some(span) = self.lock_with_records().map(|mut core| core.records.create(range)) {
                span.set_own_mapping();
                return Some(Run { span, dirty: Pages::ZERO });
            }
            self.refund(range.pages);
        }
        // SAFETY: mapped just now and never handed out.
        unsafe { self.os.unmap(range.start.address(), range.pages.bytes()) };
        None
    }

    /// Asks for huge pages in a block with its own mapping. Zeroed blocks go without, since they
    /// are often sparse; the policy's blocks have the heap's advice.
    pub fn expect_dense(&self, span: SpanRef) {
        if span.has_own_mapping() && self.lock().huge_faults.choice != HugePages::Never {
            self.os.advise_huge(span.address(), span.pages().bytes(), true);
        }
    }

    /// # Safety
    /// The span has its own mapping, and nothing uses it.
    #[cold]
    pub(super) unsafe fn deallocate_direct(&self, span: SpanRef) {
        let range = span.range();
        self.lock().records.destroy(span);
        // SAFETY: the caller gives the pages up.
        unsafe { self.discard(range) };
    }

    /// # Safety
    /// The pages are charged, are part of a block's own mapping, and nothing uses them.
    unsafe fn discard(&self, range: PageRange) {
        let (start, bytes) = (range.start.address(), range.pages.bytes());
        // SAFETY: the caller gives the pages up. At the kernel's limit on mappings the address space
        // is lost, but not the memory.
        let _ = unsafe { self.os.unmap(start, bytes) || self.os.release(start, bytes) };
        self.refund(range.pages);
    }

    /// # Safety
    /// The span has its own mapping, and the caller alone uses it and gives up any tail.
    #[cold]
    pub(super) unsafe fn resize_direct(&self, span: SpanRef, request: Request) -> bool {
        let old = span.range();
        if request.pages <= old.pages {
            let kept = PageRange { start: old.start, pages: request.pages };
            if kept == old || !self.cover_ends(kept) {
                return kept == old;
            }
            self.lock().records.reshape(span, kept);
            // SAFETY: the caller gives the tail up.
            unsafe { self.discard(PageRange::between(kept.end(), old.end())) };
            return true;
        }
        let Some(new) = self.map_direct(request) else { return false };
        let more = new.pages - old.pages;
        if !self.charge(more) {
            // SAFETY: mapped just now and never handed out.
            unsafe { self.os.unmap(new.start.address(), new.pages.bytes()) };
            return false;
        }
        // SAFETY: the caller owns one mapping, and the other is new.
        let moved = unsafe { self.os.relocate(old.addresses(), new.addresses()) };
        if moved {
            self.lock().records.reshape(span, new);
        } else {
            // The new mapping may be gone and its addresses another's by now, so it is left alone.
            self.refund(more);
        }
        moved
    }
}
