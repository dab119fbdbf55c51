//! Blocks so large, or so strictly aligned, that each gets a mapping of its own. The kernel checks
//! that it could back them and moves them without copying. Unmapping one ends the locks and the
//! advice that the program gave it.

use core::sync::atomic::{AtomicU64, Ordering};

use super::books::{Arrival, Books};
use super::page_heap::{Obstacle, PageHeap};
use super::runs::{Filling, Request, Run};
use super::tuning::OWN_MAPPING_FROM;
use crate::metadata::page_map::SpareNodes;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::settings::HugePages;
use crate::system::memory::{Commit, HUGE_PAGE, OS_PAGE, Os};

#[inline]
pub fn suit(request: Request) -> bool {
    request.pages >= OWN_MAPPING_FROM || request.align > Pages::HUGE
}

/// Tells each mapping from all others, including those that once had its address.
fn new_mapping_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn alignment(request: Request) -> usize {
    request.align.bytes().max(HUGE_PAGE)
}

impl<O: Os> PageHeap<O> {
    /// Counts `pages` as mapped and in use, if the hard limit allows.
    fn charge(&self, books: &mut Books, pages: Pages) -> bool {
        let admitted = self.admits(books, pages);
        if admitted {
            books.in_use += pages;
            books.mapped += pages;
            books.note_fetched(pages);
        }
        admitted
    }

    fn refund(&self, pages: Pages) {
        let books = &mut *self.lock();
        books.in_use -= pages;
        books.mapped -= pages;
        self.account(books);
    }

    /// Makes the page map lead from a block's first page to it. No other entry is ever read.
    pub(super) fn list_first_page(&self, span: SpanRef) -> bool {
        let covered = self.map.cover(&self.os, PageRange { start: span.start(), pages: Pages::ONE });
        if covered {
            self.map.set_span(span.start(), span);
        }
        covered
    }

    /// Runs `attempt`, and once more if giving up the free address space might make room for `pages`.
    fn making_room<T>(&self, pages: Pages, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        attempt().or_else(|| {
            let usage = self.usage();
            // An absurd request so leaves the heap as it was.
            let bytes = pages.saturating_sub(usage.mapped - usage.in_use).bytes();
            let probe = || self.os.map(0, bytes, OS_PAGE, Commit::Checked);
            // SAFETY: mapped just now and never handed out.
            let unmap = |&start: &usize| _ = unsafe { self.os.unmap(start, bytes) };
            let could_help = bytes == 0 || probe().inspect(unmap).is_some();
            (could_help && self.unmap_free(&mut self.top.lock())).then(attempt)?
        })
    }

    #[cold]
    pub(super) fn allocate_mapping(&self, request: Request) -> Result<Run, Obstacle> {
        if request.pages > Pages::MAX {
            return Err(Obstacle::Refused);
        }
        let dense = self.expects_dense(request.filling);
        // A sparse block that must read as zero gains nothing from old pages, nor from their advice.
        let may_reuse = request.align == Pages::ONE
            && (dense || !matches!(request.filling, Filling::Unknown { zeroed: true, .. }));
        let run = may_reuse.then(|| self.reuse_mapping(request)).flatten();
        let run = run.map_or_else(|| self.new_mapping(request, dense), Ok)?;
        self.density.watch(request.filling, run.span.address());
        Ok(run)
    }

    fn reuse_mapping(&self, request: Request) -> Option<Run> {
        let mut guard = self.lock_with_records().ok().filter(|books| self.admits(books, request.pages))?;
        let books = &mut *guard;
        let span = books.kept_mappings.take(&mut books.records, request.pages, request.growing)?;
        let dirty = span.pages();
        if dirty < request.pages {
            // The rest must be new pages, and not a piece that another thread frees meanwhile.
            span.set_mapping(new_mapping_number());
        }
        books.in_use += dirty;
        self.finish(guard, Pages::ZERO);
        // SAFETY: the span is this thread's alone.
        unsafe {
            if self.list_first_page(span) && self.resize_mapping(span, request) {
                return Some(Run { span, dirty });
            }
            self.unmap_block(span);
        }
        None
    }

    fn new_mapping(&self, request: Request, dense: bool) -> Result<Run, Obstacle> {
        let bytes = request.pages.bytes();
        let map = || self.os.map(0, bytes, alignment(request), Commit::Checked);
        let start = self.making_room(request.pages, map).ok_or(Obstacle::Refused)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        let entered = self.lock_with_records().and_then(|mut books| {
            let span = self.charge(&mut books, range.pages).then(|| books.records.create_unlisted(range));
            self.finish(books, range.pages);
            span.ok_or(Obstacle::Refused)
        });
        // SAFETY: mapped just now and never handed out.
        let span = entered.inspect_err(|_| _ = unsafe { self.os.unmap(start, bytes) })?;
        span.set_origin(Origin::OwnMapping);
        span.set_mapping(new_mapping_number());
        if !self.list_first_page(span) {
            // SAFETY: as above.
            unsafe { self.unmap_block(span) };
            return Err(Obstacle::Refused);
        }
        // Without advice the block is treated as any other allocator's would be.
        if self.huge_faults.choice.get() == HugePages::Never {
            self.os.advise_huge(start, bytes, false);
        } else if dense && self.huge_faults.allow(self.backed()) {
            self.huge_faults.note_request();
            self.os.advise_huge(start, bytes, true);
        }
        Ok(Run { span, dirty: Pages::ZERO })
    }

    /// Keeps a freed block's mapping if demand has come back for most of it, and else unmaps it.
    ///
    /// # Safety
    /// The span is held and has its own mapping, and nothing uses it.
    #[cold]
    pub(super) unsafe fn deallocate_mapping(&self, span: SpanRef) {
        let pages = span.pages();
        self.density.judge_within(&self.os, span.range().addresses());
        let keep = self.lock_unless_starved().is_some_and(|mut books| {
            let keep = books.retention.kept(books.in_use - pages) >= books.free() + pages / 2;
            if !keep {
                books.retention.note_returned(pages);
            }
            keep
        });
        if keep {
            self.os.reset_advice(span.address(), pages.bytes());
            if let Some(mut guard) = self.lock_unless_starved() {
                let books = &mut *guard;
                books.in_use -= pages;
                books.kept_mappings.insert(&mut books.records, span);
                return self.finish(guard, Pages::ZERO);
            }
        }
        // SAFETY: as the caller promises.
        unsafe { self.unmap_block(span) };
    }

    /// # Safety
    /// As for [`Self::deallocate_mapping`].
    unsafe fn unmap_block(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe {
            self.discard(span.range());
            self.hand_in(span, Arrival::Unmapped);
        }
    }

    /// # Safety
    /// The pages lie outside the policy's address space, and nothing uses them.
    pub(super) unsafe fn discard(&self, range: PageRange) {
        let (start, bytes) = (range.start.address(), range.pages.bytes());
        // SAFETY: the caller gives the pages up. At the kernel's limit on mappings the address space
        // is lost, but not the memory.
        let _ = unsafe { self.os.unmap(start, bytes) || self.os.release(start, bytes) };
    }

    /// # Safety
    /// The span has its own mapping, and the caller alone uses it and gives up any tail.
    #[cold]
    pub(super) unsafe fn resize_mapping(&self, span: SpanRef, request: Request) -> bool {
        if request.pages <= span.pages() {
            let tail = PageRange::between(span.start() + request.pages, span.range().end());
            if tail.pages > Pages::ZERO {
                span.set_range(PageRange::between(span.start(), tail.start));
                // Any kept piece of the mapping no longer adjoins the block.
                span.set_mapping(new_mapping_number());
                // SAFETY: the caller gives the tail up.
                unsafe { self.discard(tail) };
                self.refund(tail.pages);
            }
            return true;
        }
        let mut guard = self.lock();
        let books = &mut *guard;
        if !self.admits(books, request.pages - span.pages()) {
            return false;
        }
        books.in_use += books.kept_mappings.extend(&mut books.records, span, request.pages);
        let more = request.pages - span.pages();
        let charged = self.charge(books, more);
        self.finish(guard, more);
        if more == Pages::ZERO || !charged {
            return charged;
        }
        self.density.judge_within(&self.os, span.range().addresses());
        // SAFETY: as the caller promises.
        let grown = self.making_room(more, || unsafe { self.remap(span, request) }).is_some();
        if !grown {
            self.refund(more);
        }
        grown
    }

    /// Has the kernel lengthen a block's mapping, and moves the span with it.
    ///
    /// # Safety
    /// As for [`Self::resize_mapping`].
    unsafe fn remap(&self, span: SpanRef, request: Request) -> Option<()> {
        // The new address is known only once there is no way back.
        let nodes = SpareNodes::map(&self.os)?;
        // SAFETY: as the caller promises.
        let start =
            unsafe { self.os.lengthen(span.range().addresses(), request.pages.bytes(), alignment(request)) };
        if let Some(start) = start.map(PageId::containing) {
            span.set_range(PageRange { start, pages: request.pages });
            span.set_mapping(new_mapping_number());
            self.map.cover_with(nodes, start);
            self.map.set_span(start, span);
        }
        start.map(drop)
    }
}
