//! Serving a request without the page heap's locks, while a thread that is starved of CPU time holds
//! one of them. No lock can give that thread a higher priority, so the others go round it: each run
//! is a mapping of its own, with a record from a pool of its own.

use core::sync::atomic::Ordering;

use super::keeper::Limits;
use super::request::{Request, Run};
use super::shared::Shared;
use super::tuning::MOST_MAPPINGS;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::{Block, Pool};
use crate::metadata::span::{Origin, Span, SpanRef, SpanState};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Lock, RawLock};
use crate::system::lock_order::rank;
use crate::system::memory::{Commit, Os};
use crate::system::relaxed::Relaxed;

struct Mappings {
    pool: Pool<Span>,
    count: usize,
    /// Runs that have been freed. Whoever freed them may have held a lock, so they are still mapped.
    freed: SpanList,
}

rank!(Mappings, Pages);

pub(super) struct Fallback {
    mappings: Lock<Mappings>,
    pub has_freed: Relaxed<bool>,
}

impl Fallback {
    pub const fn new() -> Self {
        let mappings = Lock::new(Mappings { pool: Pool::new(), count: 0, freed: SpanList::new() });
        Self { mappings, has_freed: Relaxed::new(false) }
    }

    /// `None` leaves the caller to wait after all: a fallback cannot check the hard limit, nor choose
    /// its address.
    #[cold]
    pub fn allocate(&self, shared: &Shared<impl Os>, request: Request) -> Option<Run> {
        if shared.hard_limit() != Limits::NONE || shared.is_guest() || request.pages > Pages::MAX {
            return None;
        }
        let (os, bytes) = (&shared.os, request.pages.bytes());
        let start = os.map(0, bytes, request.align.bytes(), Commit::Checked)?;
        let range = PageRange { start: PageId::containing(start), pages: request.pages };
        // A long run is one block, which is found by its first page alone.
        let listed = PageRange { pages: range.pages.min(Pages::HUGE), ..range };
        let Some(span) = shared.map.cover(os, listed).then(|| self.record(os, range)).flatten() else {
            // SAFETY: mapped just now and never handed out.
            unsafe { os.unmap(start, bytes) };
            return None;
        };
        span.set_origin(Origin::Fallback);
        shared.map.set_span(span.start(), span);
        shared.in_fallbacks.fetch_add(range.pages.0, Ordering::Relaxed);
        Some(Run { span, backed: Pages::ZERO })
    }

    fn record(&self, os: &impl Os, range: PageRange) -> Option<SpanRef> {
        let mut mappings = Some(self.mappings.lock()).filter(|mappings| mappings.count < MOST_MAPPINGS)?;
        if mappings.pool.spare() == 0 {
            mappings.pool.add(Block::map(os)?);
        }
        mappings.count += 1;
        mappings.pool.insert(Span::new(range))
    }

    /// # Safety
    /// The span is held and came from here, and nothing uses it.
    #[cold]
    pub unsafe fn deallocate(&self, span: SpanRef) {
        let mut mappings = self.mappings.lock();
        mappings.freed.push(span);
        self.has_freed.set(true);
    }

    /// Unmaps the runs that have been freed. The caller holds no lock.
    pub fn unmap_freed(&self, shared: &Shared<impl Os>) {
        while self.has_freed.get() {
            let mut mappings = self.mappings.lock();
            let Some(span) = mappings.freed.pop() else { return self.has_freed.set(false) };
            let range = span.range();
            span.set_state(SpanState::Unused);
            mappings.count -= 1;
            shared.in_fallbacks.fetch_sub(range.pages.0, Ordering::Relaxed);
            // SAFETY: the record is this pool's, and the run was given up.
            unsafe {
                mappings.pool.remove(span);
                drop(mappings);
                shared.os.discard(range.addresses());
            }
        }
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.mappings.raw()
    }
}
