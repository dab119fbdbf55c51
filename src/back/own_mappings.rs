//! Blocks so large, or so strictly aligned, that each gets a mapping of its own. The kernel checks
//! that it could back them and moves them without copying. Unmapping one ends the locks and the
//! advice that the program gave it. Callers hold no lock.

use core::sync::atomic::{AtomicU64, Ordering};

use super::huge_pages::HugePages;
use super::request::{Filling, Obstacle, Request, Run};
use super::shared::{Locked, Shared};
use crate::metadata::page_map::SpareNodes;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_notes::Arrival;
use crate::system::memory::{Commit, HUGE_PAGE, Os};

/// Tells each mapping from all others, including those that once had its address.
fn new_mapping_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Counts `pages` as mapped and in use, if the hard limit allows.
fn charge(locked: &mut Locked<impl Os>, pages: Pages) -> bool {
    let admitted = locked.admits(pages);
    if admitted {
        locked.in_use += pages;
        locked.mapped += pages;
        locked.keeper.note_mapped(pages);
    }
    admitted
}

pub(super) struct OwnMappings<'a, O: 'static> {
    pub shared: &'a Shared<O>,
    pub huge_pages: &'a HugePages,
}

impl<O: Os> OwnMappings<'_, O> {
    fn refund(&self, pages: Pages) {
        let mut locked = self.shared.lock();
        locked.in_use -= pages;
        locked.mapped -= pages;
    }

    /// Makes the page map lead from a block's first page to it. No other entry is ever read.
    fn list_first_page(&self, span: SpanRef) -> bool {
        let Shared { os, map, .. } = self.shared;
        map.cover(os, PageRange { start: span.start(), pages: Pages::ONE })
            && (map.set_span(span.start(), span), true).1
    }

    #[cold]
    #[inline(never)]
    pub fn allocate(&self, request: Request) -> Result<Run, Obstacle> {
        if request.pages > Pages::MAX {
            return Err(Obstacle::Refused);
        }
        self.reuse(request).map_or_else(|| self.map_new(request), Ok)
    }

    fn reuse(&self, request: Request) -> Option<Run> {
        let mut locked =
            self.shared.lock_with_records().ok().filter(|locked| locked.admits(request.pages))?;
        let heap = &mut *locked;
        let span = heap.kept_mappings.take(&mut heap.space.records, request)?;
        let (backed, was_huge) = (span.pages(), self.huge_pages.asking.get());
        if backed < request.pages {
            // The rest must be new pages, and not a piece that another thread frees meanwhile.
            span.set_mapping(new_mapping_number());
        }
        heap.in_use += backed;
        drop(locked);
        // SAFETY: the span is this thread's alone.
        unsafe {
            if !(self.list_first_page(span) && self.resize(span, request)) {
                self.unmap(span);
                return None;
            }
        }
        if was_huge && matches!(request.filling, Filling::Unknown { zeroed: true, .. }) {
            // What the last block showed says nothing about a table.
            self.shared.os.advise_huge(span.address(), span.pages().bytes(), false);
        }
        Some(Run { span, backed })
    }

    fn map_new(&self, request: Request) -> Result<Run, Obstacle> {
        let (os, bytes) = (&self.shared.os, request.pages.bytes());
        let start = os
            .map(0, bytes, request.align.bytes().max(HUGE_PAGE), Commit::Checked)
            .ok_or(Obstacle::Refused)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        let entered = self.shared.lock_with_records().and_then(|mut locked| {
            let admitted = charge(&mut locked, range.pages);
            admitted.then(|| locked.space.records.create_unlisted(range)).ok_or(Obstacle::Refused)
        });
        // SAFETY: mapped just now and never handed out.
        let span = entered.inspect_err(|_| _ = unsafe { os.unmap(start, bytes) })?;
        span.set_origin(Origin::OwnMapping);
        span.set_mapping(new_mapping_number());
        if !self.list_first_page(span) {
            // SAFETY: as above.
            unsafe { self.unmap(span) };
            return Err(Obstacle::Refused);
        }
        self.huge_pages.advise_mapping(self.shared, range, request.filling);
        Ok(Run { span, backed: Pages::ZERO })
    }

    /// Keeps a freed block's mapping if demand has come back for most of it, and else unmaps it.
    ///
    /// # Safety
    /// The span is held and has its own mapping, and nothing uses it.
    #[cold]
    #[inline(never)]
    pub unsafe fn deallocate(&self, span: SpanRef) {
        let pages = span.pages();
        let keep = self.shared.lock_unless_starved().is_some_and(|mut locked| {
            let keep = locked.keeper.kept() >= locked.free() + pages && locked.kept_mappings.has_room();
            if !keep {
                locked.keeper.note_unmapped(pages);
            }
            keep
        });
        if keep {
            self.shared.os.reset_advice(span.address(), pages.bytes());
            if let Some(mut locked) = self.shared.lock_unless_starved() {
                let heap = &mut *locked;
                heap.in_use -= pages;
                return heap.kept_mappings.insert(&mut heap.space.records, span);
            }
        }
        // SAFETY: as the caller promises.
        unsafe { self.unmap(span) };
    }

    /// # Safety
    /// As for [`Self::deallocate`].
    unsafe fn unmap(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe {
            self.shared.os.discard(span.range().addresses());
            self.shared.hand_in(span, Arrival::Unmapped);
        }
    }

    /// # Safety
    /// The span has its own mapping, and the caller alone uses it and gives up any tail.
    #[cold]
    #[inline(never)]
    pub unsafe fn resize(&self, span: SpanRef, request: Request) -> bool {
        if request.pages <= span.pages() {
            let tail = PageRange::between(span.start() + request.pages, span.range().end());
            if tail.pages > Pages::ZERO {
                span.set_range(PageRange::between(span.start(), tail.start));
                // Any kept piece of the mapping no longer adjoins the block.
                span.set_mapping(new_mapping_number());
                // SAFETY: the caller gives the tail up.
                unsafe { self.shared.os.discard(tail.addresses()) };
                self.refund(tail.pages);
            }
            return true;
        }
        let mut locked = self.shared.lock();
        if !locked.admits(request.pages - span.pages()) {
            return false;
        }
        let heap = &mut *locked;
        heap.in_use += heap.kept_mappings.extend(&mut heap.space.records, span, request.pages);
        let more = request.pages - span.pages();
        let charged = charge(&mut locked, more);
        drop(locked);
        if more == Pages::ZERO || !charged {
            return charged;
        }
        // SAFETY: as the caller promises.
        let grown = unsafe { self.remap(span, request) }.is_some();
        if !grown {
            self.refund(more);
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
        span.set_mapping(new_mapping_number());
        map.cover_with(nodes, start);
        map.set_span(start, span);
        Some(())
    }
}
