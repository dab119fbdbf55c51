//! Span records, kept in step with the page map.

use core::sync::atomic::{Ordering, fence};

use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span::{Span, SpanRef, SpanState};
use crate::system::message::fatal;

/// The records that one operation may create. The page heap tops the pool up beforehand.
pub const RECORDS_PER_OPERATION: usize = 16;
/// Kept beyond those, for giving up address space when none is left to map records in.
pub const RESERVED_RECORDS: usize = 2 * RECORDS_PER_OPERATION;

/// The page heap's span records.
pub struct Records {
    pub map: &'static PageMap,
    pub pool: Pool<Span>,
}

impl Records {
    /// A held span that the page map does not lead to.
    #[inline]
    pub fn create_unlisted(&mut self, range: PageRange) -> SpanRef {
        self.pool.insert(Span::new(range)).unwrap_or_else(|| fatal(format_args!("out of span records")))
    }

    /// A held span for pages that no other span describes.
    #[inline]
    pub fn create(&mut self, range: PageRange) -> SpanRef {
        let span = self.create_unlisted(range);
        self.map.set_ends(span);
        span
    }

    /// Forgets a span.
    ///
    /// # Safety
    /// It came from these records and is in no list, and the caller alone holds it and gives it up.
    #[inline]
    pub unsafe fn destroy(&mut self, span: SpanRef) {
        span.set_state(SpanState::Unused);
        // SAFETY: as the caller promises. Stale entries of the page map may still lead
        // here, but their readers check the state and the range.
        unsafe { self.pool.remove(span) };
    }

    /// Changes the pages of a span that is in no list.
    #[inline]
    pub fn reshape(&self, span: SpanRef, range: PageRange) {
        span.set_range(range);
        self.map.set_ends(span);
    }

    /// Whether runs may merge across the start of `page`.
    #[inline]
    fn joins(&self, page: PageId) -> bool {
        let is_guest = |page| self.map.huge_page(page).is_some_and(|notes| notes.is_guest.get());
        if page != page.align_down(Pages::HUGE) {
            return true;
        }
        // Pairs with the fence of the thread that marked a neighbour.
        fence(Ordering::Acquire);
        is_guest(page) == is_guest(page - Pages::ONE)
    }

    /// The free run that ends just before `page`, if a run from there may merge with it.
    #[inline]
    pub fn free_before(&self, page: PageId) -> Option<SpanRef> {
        let span = self.map.span_at(page - Pages::ONE)?;
        (span.state() == SpanState::Free && span.range().end() == page && self.joins(page)).then_some(span)
    }

    /// The free run that starts at `page`, if a run up to there may merge with it.
    #[inline]
    pub fn free_at(&self, page: PageId) -> Option<SpanRef> {
        let span = self.map.span_at(page)?;
        (span.state() == SpanState::Free && span.start() == page && self.joins(page)).then_some(span)
    }
}
