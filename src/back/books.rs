//! What the page heap's busiest lock guards: the free pages, and the count of where all others are.
//! This is plain `&mut self` code that makes no system call.

use super::kept_mappings::KeptMappings;
use super::legacy::Legacy;
use super::records::{RECORDS_PER_OPERATION, RESERVED_RECORDS, Records};
use super::retention::Retention;
use super::runs::{Policy, RunAllocator};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::Pages;
use crate::metadata::pool::Pool;
use crate::metadata::span::SpanRef;

/// Bounds on the pages that are in use or resident.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Above this, free pages beyond a working reserve go back to the kernel at once.
    pub soft: Pages,
    /// Allocation fails rather than pass this.
    pub hard: Pages,
}

impl Limits {
    pub const NONE: Pages = Pages::within(usize::MAX);
}

/// How a held span comes to the books.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Arrival {
    /// It was in use.
    Freed,
    /// It was withheld, and has been faulted in.
    Fetched,
    /// It was withheld or is new, and is not backed.
    Returned,
    /// It was withheld, and the kernel would not release it.
    Refused,
    /// It was a block's own mapping, which is gone.
    Unmapped,
    /// It is a record that describes nothing.
    Spare,
}

impl Arrival {
    pub const ALL: [Self; 6] =
        [Self::Freed, Self::Fetched, Self::Returned, Self::Refused, Self::Unmapped, Self::Spare];
}

/// `mapped = in_use + withheld + kept mappings + the policy's free pages`.
pub(super) struct Books {
    pub records: Records,
    pub mapped: Pages,
    pub in_use: Pages,
    /// The new pages that dense runs have had since a run last reached a new huge page.
    pub dense_growth: Pages,
    pub limits: Limits,
    pub retention: Retention,
    pub kept_mappings: KeptMappings,
    pub policy: Policy,
}

impl Books {
    pub const fn new(map: &'static PageMap) -> Self {
        Self {
            records: Records { map, pool: Pool::new() },
            mapped: Pages::ZERO,
            in_use: Pages::ZERO,
            dense_growth: Pages::ZERO,
            limits: Limits { soft: Limits::NONE, hard: Limits::NONE },
            retention: Retention::new(),
            kept_mappings: KeptMappings::new(),
            policy: Policy::Legacy(Legacy::new()),
        }
    }

    /// The free pages that may be backed.
    #[inline]
    pub fn free(&self) -> Pages {
        self.policy.free_pages().resident + self.kept_mappings.pages()
    }

    /// Whether a huge page more would not matter to either limit.
    pub fn is_well_below_limits(&self) -> bool {
        let touched = self.in_use.saturating_sub(self.retention.untouched);
        touched + Pages::HUGE * 2 < self.limits.soft
            && self.in_use + self.free() + Pages::HUGE * 2 < self.limits.hard
    }

    #[inline]
    pub fn lacks_span_records(&self) -> bool {
        self.records.pool.spare() < RECORDS_PER_OPERATION + RESERVED_RECORDS
    }

    /// Whether there are enough spare records for one operation.
    #[inline]
    pub fn has_records(&mut self) -> bool {
        !self.lacks_span_records() && self.policy.trackers().is_none_or(|pool| pool.spare() > 0)
    }

    /// Notes that the kernel is backing `pages` more.
    #[inline]
    pub fn note_fetched(&mut self, pages: Pages) {
        if pages > Pages::ZERO {
            self.retention.note_fetched(pages, self.in_use);
        }
    }

    /// Takes in a span. This needs no spare record.
    ///
    /// # Safety
    /// The span is held and is these books', its pages are as `arrival` says, and the caller gives
    /// it up.
    #[inline]
    pub unsafe fn receive(&mut self, span: SpanRef, arrival: Arrival) {
        let pages = span.pages();
        match arrival {
            Arrival::Freed => {
                self.in_use -= pages;
                self.policy.put(&mut self.records, span, false);
            }
            Arrival::Fetched => {
                self.policy.put(&mut self.records, span, false);
                self.note_fetched(pages);
            }
            Arrival::Returned => self.policy.put(&mut self.records, span, true),
            Arrival::Refused => {
                self.policy.put(&mut self.records, span, false);
                self.retention.note_refused(pages);
            }
            Arrival::Unmapped | Arrival::Spare => {
                if arrival == Arrival::Unmapped {
                    self.in_use -= pages;
                    self.mapped -= pages;
                }
                // SAFETY: as the caller promises.
                unsafe { self.records.destroy(span) };
            }
        }
    }
}
