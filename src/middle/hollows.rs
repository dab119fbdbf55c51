//! The *hollows* of one set: whole pages of the kernel's, inside its spans, that hold no object.
//!
//! They follow the rule for all free memory. Purging may release as much as lay free for a whole round, less
//! twice what the set has had to fault in again within the keep time.

use core::ops::Range;

use super::page_source::PageSource;
use crate::metadata::backed::Backed;
use crate::metadata::demand::Demand;
use crate::metadata::page_map::PageMap;
use crate::metadata::span::{Purge, SpanRef, SpanState};

/// The unit of `demand`, which counts in 32 bits.
const KIB: usize = 1 << 10;

/// All zeroes is the starting state.
pub struct Hollows {
    /// The sum of [`returned_in`] over the set's spans.
    pub returned: usize,
    /// The fewest bytes that were free and backed in this round.
    unneeded: usize,
    /// The bytes that are to be released.
    pub due: usize,
    demand: Demand,
    /// The keeper's period at the last review.
    period: u32,
}

/// The bytes of a span that purging has returned to the kernel.
#[inline]
pub fn returned_in(map: &PageMap, span: SpanRef) -> usize {
    match span.purge() {
        Purge::Whole => 0,
        _ => span.pages().bytes() - Backed(map).bytes(span.range().addresses()),
    }
}

impl Hollows {
    /// Notes how many of the set's bytes are free now.
    #[inline]
    pub fn note_free(&mut self, bytes: usize) {
        let backed = bytes.saturating_sub(self.returned);
        self.unneeded = self.unneeded.min(backed);
        self.demand.note_held(backed / KIB);
    }

    /// Ends a round in the keeper's `period`, with `backed` bytes free. Gives the bytes that lay free and backed
    /// through it, and those that demand says to keep. If `is_patient`, a round lasts a whole period.
    pub fn review(&mut self, backed: usize, period: u32, is_patient: bool) -> (usize, usize) {
        let passed = period.wrapping_sub(core::mem::replace(&mut self.period, period));
        if is_patient && passed == 0 {
            return (0, 0);
        }
        (0..passed.min(3)).for_each(|_| self.demand.age(backed / KIB));
        (core::mem::replace(&mut self.unneeded, backed), 2 * self.demand.kept() * KIB)
    }

    pub fn has_demand_history(&self) -> bool {
        self.demand.kept() + self.demand.returned() > 0
    }

    /// Forgets the demand history, and what was due.
    pub fn forget(&mut self) {
        *self = Self { unneeded: 0, due: 0, demand: Demand::NONE, ..*self };
    }

    /// Notes pages that the kernel has taken back.
    pub fn note_returned(&mut self, pages: &impl PageSource, stretch: Range<usize>) {
        self.returned += stretch.len();
        self.due = self.due.saturating_sub(stretch.len());
        self.unneeded = self.unneeded.saturating_sub(stretch.len());
        self.demand.note_returned(stretch.len() / KIB);
        pages.note_purged(stretch.len());
        Backed(pages.map()).clear(stretch);
    }

    /// Prepares a span to give out objects: all its pages count as backed again. False if the hard limit refuses.
    #[inline]
    pub fn unpurge(&mut self, pages: &impl PageSource, span: SpanRef) -> bool {
        if let bytes @ 1.. = returned_in(pages.map(), span) {
            if !pages.try_unpurge(bytes) {
                return false;
            }
            Backed(pages.map()).set(span.range().addresses());
            self.returned -= bytes;
            self.demand.note_fetched(bytes / KIB, usize::MAX);
            span.set_purge(Purge::Whole);
        }
        true
    }

    /// Notes that an empty span has left the set.
    #[inline]
    pub fn let_go(&mut self, map: &PageMap, span: SpanRef) {
        self.returned -= returned_in(map, span);
        span.set_arena(span.arena());
        span.set_state(SpanState::Held);
    }
}
