//! What the page heap's lock guards: the free pages, and the count of where all others are.

use super::free_space::FreeSpace;
use super::keeper::Keeper;
use super::records::{RECORDS_PER_OPERATION, RESERVED_RECORDS};
use super::request::Run;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::Pages;
use crate::metadata::span::{SpanRef, SpanState};
use crate::metadata::span_notes::Arrival;
use crate::system::lock_order::rank;

/// `mapped = in_use + free() + returned`. Pages that are withheld for a system call count as returned.
#[repr(C)]
pub(super) struct Accounting {
    pub mapped: Pages,
    pub in_use: Pages,
    /// The new pages that dense runs have had since a run last reached a new huge page.
    pub dense_growth: Pages,
    /// The blocks that have a mapping of their own, and their pages.
    pub own_mappings: usize,
    pub apart: Pages,
    pub keeper: Keeper,
    pub space: FreeSpace,
}

rank!(Accounting, Pages);

impl Accounting {
    pub const fn new(map: &'static PageMap) -> Self {
        Self {
            mapped: Pages::ZERO,
            in_use: Pages::ZERO,
            dense_growth: Pages::ZERO,
            own_mappings: 0,
            apart: Pages::ZERO,
            keeper: Keeper::new(),
            space: FreeSpace::new(map),
        }
    }

    /// The free pages that may be backed.
    #[inline]
    pub fn free(&self) -> Pages {
        self.space.backed()
    }

    /// Whether a huge page more would not matter to either limit.
    pub fn is_well_below_limits(&self) -> bool {
        let (touched, limits) = (self.in_use.saturating_sub(self.keeper.untouched), self.keeper.limits);
        touched + Pages::HUGE * 2 < limits.soft && self.in_use + self.free() + Pages::HUGE * 2 < limits.hard
    }

    /// Whether there are enough spare records for one operation.
    #[inline]
    pub fn has_records(&self) -> bool {
        self.space.records.pool.spare() >= RECORDS_PER_OPERATION + RESERVED_RECORDS
    }

    /// Counts a run that has left the free space as in use.
    #[inline]
    pub fn hand_out(&mut self, run: Run) {
        self.in_use += run.span.pages();
        self.keeper.note_fetched(run.span.pages() - run.backed);
    }

    /// Counts pages of a block's own mapping as mapped and in use.
    pub fn note_mapped(&mut self, pages: Pages) {
        self.in_use += pages;
        self.mapped += pages;
        self.apart += pages;
        self.keeper.note_mapped();
    }

    pub fn note_unmapped(&mut self, pages: Pages) {
        self.in_use -= pages;
        self.mapped -= pages;
        self.apart -= pages;
    }

    /// Takes in a span. This needs no spare record.
    ///
    /// # Safety
    /// The span is held and is this heap's, its pages are as `arrival` says, and the caller gives it up.
    #[inline]
    pub unsafe fn receive(&mut self, span: SpanRef, arrival: Arrival) {
        debug_assert_eq!(span.state(), SpanState::Held);
        let (range, bits) = (span.range(), self.space.bits());
        match arrival {
            Arrival::Freed => {
                bits.set(range.addresses());
                self.in_use -= range.pages;
                self.space.put(span, range.pages);
            }
            Arrival::Fetched => {
                bits.set(range.addresses());
                self.keeper.note_fetched(range.pages);
                self.space.put(span, range.pages);
            }
            Arrival::Returned => {
                bits.clear(range.addresses());
                self.space.put(span, Pages::ZERO);
            }
            Arrival::Refused => {
                let backed = bits.pages(range);
                self.keeper.note_refused(backed);
                self.space.put(span, backed);
            }
            Arrival::Lazy => self.space.put_lazy(span),
            Arrival::Unmapped | Arrival::Spare => {
                if arrival == Arrival::Unmapped {
                    self.note_unmapped(range.pages);
                    self.own_mappings -= 1;
                }
                // SAFETY: as the caller promises.
                unsafe { self.space.records.destroy(span) };
            }
        }
    }
}
