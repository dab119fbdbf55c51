//! Serving a request without the page heap's locks, while a thread that is starved of CPU time holds
//! one of them. No lock can lend that thread a higher priority, so the others go round it: each run
//! is a mapping of its own, with a record from a pool of its own.

use core::sync::atomic::Ordering;

use super::page_heap::PageHeap;
use super::runs::{Request, Run};
use super::tuning::MOST_DETOURS;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::{Block, Pool};
use crate::metadata::span::{Origin, Span, SpanRef, SpanState};
use crate::system::memory::{Commit, Os};

/// The records of the runs that are out.
pub(super) struct Detours {
    pool: Pool<Span>,
    count: usize,
}

impl Detours {
    pub const fn new() -> Self {
        Self { pool: Pool::new(), count: 0 }
    }
}

impl<O: Os> PageHeap<O> {
    /// `None` leaves the caller to wait after all.
    #[cold]
    pub(super) fn allocate_by_detour(&self, request: Request) -> Option<Run> {
        if !self.may_take_detours() || request.pages > Pages::MAX {
            return None;
        }
        let bytes = request.pages.bytes();
        let start = self.os.map(0, bytes, request.align.bytes(), Commit::Checked)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        // A long run is one block, which is found by its first page alone.
        let listed = PageRange { pages: range.pages.min(Pages::HUGE), ..range };
        let Some(span) = self.map.cover(&self.os, listed).then(|| self.detour_record(range)).flatten() else {
            // SAFETY: mapped just now and never handed out.
            unsafe { self.os.unmap(start, bytes) };
            return None;
        };
        span.set_origin(Origin::Detour);
        self.map.set_span(span.start(), span);
        self.detoured.fetch_add(range.pages.0, Ordering::Relaxed);
        Some(Run { span, dirty: Pages::ZERO })
    }

    fn detour_record(&self, range: PageRange) -> Option<SpanRef> {
        let mut detours = Some(self.detours.lock()).filter(|detours| detours.count < MOST_DETOURS)?;
        if detours.pool.spare() == 0 {
            detours.pool.add(Block::map(&self.os)?);
        }
        detours.count += 1;
        detours.pool.insert(Span::new(range))
    }

    /// # Safety
    /// The span is held and came by a detour, and nothing uses it.
    #[cold]
    pub(super) unsafe fn deallocate_detour(&self, span: SpanRef) {
        let range = span.range();
        span.set_state(SpanState::Unused);
        self.detoured.fetch_sub(range.pages.0, Ordering::Relaxed);
        // SAFETY: as the caller promises, and the record is this pool's.
        unsafe {
            self.discard(range);
            let mut detours = self.detours.lock();
            detours.count -= 1;
            detours.pool.remove(span);
        }
    }
}
