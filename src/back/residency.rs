//! The free runs that have backed pages, in the order in which they are released.
//!
//! Long runs come first, since they may hold whole huge pages. The others follow from the emptiest huge
//! pages to the fullest. Of equal runs the one that has lain unchanged longest goes first.

use super::placement::RANKS;
use crate::metadata::backed::Backed;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_notes::Filing;
use crate::metadata::span_queue::SpanQueue;

/// What may be given back to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Whole huge pages only.
    Huge,
    /// Any free pages, even if that breaks a huge page.
    Any,
}

/// The queue for long runs. The others are numbered by rank.
const LONG: u8 = RANKS as u8;

/// A free run is in the queue that its filing names exactly if it has backed pages. `backed` is their sum.
pub struct Residency {
    backed: Pages,
    queues: [SpanQueue; RANKS + 1],
}

impl Residency {
    pub const fn new() -> Self {
        Self { backed: Pages::ZERO, queues: [const { SpanQueue::new() }; RANKS + 1] }
    }

    #[inline]
    pub fn backed(&self) -> Pages {
        self.backed
    }

    #[inline]
    pub fn filing(pages: Pages, rank: u8) -> Filing {
        Filing { rank, queue: if pages >= Pages::HUGE { LONG } else { rank } }
    }

    /// Adds a run whose filing and count of backed pages are set.
    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        debug_assert!(span.backed() <= span.pages());
        if span.backed() > Pages::ZERO {
            self.backed += span.backed();
            self.queues[usize::from(span.filing().queue)].push(span);
        }
    }

    /// # Safety
    /// The run was inserted here, and has not changed since.
    #[inline]
    pub unsafe fn remove(&mut self, span: SpanRef) {
        if span.backed() > Pages::ZERO {
            self.backed -= span.backed();
            // SAFETY: as the caller promises.
            unsafe { self.queues[usize::from(span.filing().queue)].remove(span) };
        }
    }

    /// The pages to release next, and their run: about `most`, from the highest that is backed down.
    pub fn next(&mut self, bits: Backed, most: Pages, grain: Grain) -> Option<(SpanRef, PageRange)> {
        let highest = |range: PageRange, unit: Pages| {
            let end = bits.end(range).align_up(unit);
            PageRange::between(end - most.round_up(unit).min(end - range.start), end)
        };
        while let Some(span) = self.queues[usize::from(LONG)].oldest() {
            let part = highest(span.range().huge_interior(), Pages::HUGE);
            if part.pages > Pages::ZERO {
                return Some((span, part));
            }
            // Only its ends are backed.
            // SAFETY: it has just been found here.
            unsafe { self.remove(span) };
            span.set_filing(Filing { queue: span.filing().rank, ..span.filing() });
            self.insert(span);
        }
        let span = self.queues.iter().rev().find_map(SpanQueue::oldest).filter(|_| grain == Grain::Any)?;
        Some((span, highest(span.range(), Pages::ONE)))
    }
}
