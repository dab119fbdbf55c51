//! The empty pages inside one set of spans: which of them have gone back to the kernel, and how many should.
//!
//! They follow the rule for all free memory. What has lain free through a round may go, unless the set has
//! had to fetch such pages again within the keep time.

use core::ops::Range;

use crate::metadata::backed::Backed;
use crate::metadata::batch::Object;
use crate::metadata::demand::Demand;
use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::memory::OS_PAGE;

/// Spans that hold objects, under one lock: a central free list, or an arena's mixed spans.
pub trait SpanSet {
    fn hollows(&mut self) -> &mut Hollows;

    /// The spans that have changed since they were purged, and are likeliest to have empty pages.
    fn unpurged(&self) -> Option<&SpanList>;

    fn free_bytes_in(&self, map: &'static PageMap, span: SpanRef) -> usize;

    /// Whether nothing lies in these whole pages of the kernel's. They are offsets in one of the set's spans.
    fn is_empty(&self, map: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool;

    /// Files one of the set's spans under another state. One that has emptied leaves for `emptied`.
    fn restate(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge, emptied: &mut SpanList);
}

/// `returned` is the sum of the pages that are not backed in the spans that are not [`Purge::Whole`]. All
/// zeroes is the starting state.
pub struct Hollows {
    returned: usize,
    /// The fewest bytes that were free and backed in this round.
    unneeded: usize,
    /// The bytes that are to be released.
    pub due: usize,
    /// In the kernel's pages.
    demand: Demand,
    /// The keeper's period at the last review.
    period: u32,
}

impl Hollows {
    pub const fn new() -> Self {
        Self { returned: 0, unneeded: 0, due: 0, demand: Demand::NONE, period: 0 }
    }

    pub fn returned(&self) -> usize {
        self.returned
    }

    /// Notes how many of the set's bytes are free now.
    #[inline]
    pub fn note_free(&mut self, bytes: usize) {
        let backed = bytes.saturating_sub(self.returned);
        self.unneeded = self.unneeded.min(backed);
        self.demand.note_held(backed / OS_PAGE);
    }

    /// Ends a round with `free` bytes in the keeper's `period`. Gives the bytes that lay free and backed
    /// through it, and those that there is a reason to keep. If it `is_patient`, a round lasts a period.
    pub fn review(&mut self, free: usize, period: u32, is_patient: bool) -> (usize, usize) {
        let backed = free.saturating_sub(self.returned);
        let passed = period.wrapping_sub(core::mem::replace(&mut self.period, period));
        if is_patient && passed == 0 {
            return (0, 0);
        }
        (0..passed.min(3)).for_each(|_| self.demand.age(backed / OS_PAGE));
        (core::mem::replace(&mut self.unneeded, backed), 2 * self.demand.kept() * OS_PAGE)
    }

    /// Whether demand has taught it nothing that still counts.
    pub fn is_unknowing(&self) -> bool {
        self.demand.kept() + self.demand.returned() == 0
    }

    /// Forgets what demand has taught, and what was due.
    pub fn forget(&mut self) {
        (self.unneeded, self.due, self.demand) = (0, 0, Demand::NONE);
    }

    /// Notes pages that the kernel has taken back.
    pub fn note_returned(&mut self, map: &PageMap, pages: Range<usize>) {
        self.returned += pages.len();
        self.due = self.due.saturating_sub(pages.len());
        self.unneeded = self.unneeded.saturating_sub(pages.len());
        self.demand.note_returned(pages.len() / OS_PAGE);
        Backed(map).clear(pages);
    }

    /// Notes objects that leave one of the set's spans.
    #[inline]
    pub fn note_taken(&mut self, map: &PageMap, span: SpanRef, class: SizeClass, objects: &[Object]) {
        if span.purge() != Purge::Whole && self.returned > 0 {
            self.refill(map, class, objects);
        }
    }

    #[inline(never)]
    fn refill(&mut self, map: &PageMap, class: SizeClass, objects: &[Object]) {
        let pages = |start: usize| start & !(OS_PAGE - 1)..(start + class.size()).next_multiple_of(OS_PAGE);
        let fetched: usize = objects.iter().map(|object| Backed(map).set(pages(object.addr().get()))).sum();
        self.returned -= fetched;
        self.demand.note_fetched(fetched / OS_PAGE, usize::MAX);
    }

    /// Notes that an empty span leaves the set. The layers below take all its pages to be backed.
    #[inline]
    pub fn note_emptied(&mut self, map: &PageMap, span: SpanRef) {
        if span.purge() != Purge::Whole {
            self.returned -= Backed(map).set(span.range().addresses());
            span.set_purge(Purge::Whole);
        }
    }

    /// Notes that a span moves to an `other` set.
    pub fn note_moved(&mut self, map: &PageMap, span: SpanRef, other: &mut Self) {
        if span.purge() != Purge::Whole {
            let returned = span.pages().bytes() - Backed(map).bytes(span.range().addresses());
            self.returned -= returned;
            other.returned += returned;
        }
    }
}
