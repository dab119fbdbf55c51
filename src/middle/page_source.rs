//! What the parts of the middle layer need of the page heap.

use core::ops::Range;

use crate::back::page_heap::PageHeap;
use crate::back::request::{Request, Run};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::Pages;
use crate::metadata::span_list::SpanList;
use crate::system::memory::Os;

/// A source of runs of pages. Each method does what [`PageHeap`]'s of that name does, with the same duties.
pub trait PageSource: Sync + 'static {
    fn os(&self) -> &impl Os;
    fn map(&self) -> &'static PageMap;
    fn backed(&self) -> Pages;

    fn allocate_with_spares(&self, request: Request, count: usize, spares: &mut SpanList) -> Option<Run>;
    /// # Safety
    /// The spans are held, came from this source and have no class in the page map. Nothing uses their pages.
    unsafe fn deallocate_all(&self, spans: SpanList);
    fn add_records(&self, records: &mut SpanList);
    fn has_run_of(&self, lengths: Range<Pages>) -> bool;
    fn note_supplied(&self, before: Pages, after: Pages);
    fn has_much_in_supplies(&self) -> bool;

    /// # Safety
    /// Nothing uses the pages meanwhile, and the caller holds no lock.
    unsafe fn release_within_span(&self, pages: Range<usize>, last: &Range<usize>) -> bool;
    fn note_purged(&self, bytes: usize);
    fn try_unpurge(&self, bytes: usize) -> bool;
    fn forget_purged(&self, bytes: usize);
}

impl<O: Os> PageSource for PageHeap<O> {
    fn os(&self) -> &impl Os {
        self.os()
    }
    fn map(&self) -> &'static PageMap {
        self.map()
    }
    fn backed(&self) -> Pages {
        self.backed()
    }
    fn allocate_with_spares(&self, request: Request, count: usize, spares: &mut SpanList) -> Option<Run> {
        self.allocate_with_spares(request, count, spares)
    }
    unsafe fn deallocate_all(&self, spans: SpanList) {
        // SAFETY: as the caller promises.
        unsafe { self.deallocate_all(spans) }
    }
    fn add_records(&self, records: &mut SpanList) {
        PageHeap::spare_records(self, records);
    }
    fn has_run_of(&self, lengths: Range<Pages>) -> bool {
        self.has_run_of(lengths)
    }
    fn note_supplied(&self, before: Pages, after: Pages) {
        self.note_supplied(before, after);
    }
    fn has_much_in_supplies(&self) -> bool {
        self.has_much_in_supplies()
    }
    unsafe fn release_within_span(&self, pages: Range<usize>, last: &Range<usize>) -> bool {
        // SAFETY: as the caller promises.
        unsafe { self.release_within_span(pages, last) }
    }
    fn note_purged(&self, bytes: usize) {
        self.note_purged(bytes);
    }
    fn try_unpurge(&self, bytes: usize) -> bool {
        self.try_unpurge(bytes)
    }
    fn forget_purged(&self, bytes: usize) {
        self.forget_purged(bytes);
    }
}
