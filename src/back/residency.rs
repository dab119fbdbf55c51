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
    /// Any whole pages of the kernel's, which are this long, even if that breaks a huge page.
    Small(Pages),
}

/// The queue for long runs. Those before it are numbered by rank.
const LONG: u8 = RANKS as u8;
/// The queue for runs whose backed pages all share a page of the kernel's with a neighbour.
const PINNED: u8 = LONG + 1;

/// A free run is in the queue that its filing names exactly if it has backed pages. `backed` is their sum, and
/// `pinned` the part of it in the last queue.
pub struct Residency {
    pub backed: Pages,
    pub pinned: Pages,
    queues: [SpanQueue; RANKS + 2],
}

impl Residency {
    pub const fn new() -> Self {
        Self { backed: Pages::ZERO, pinned: Pages::ZERO, queues: [const { SpanQueue::new() }; RANKS + 2] }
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
            if span.filing().queue == PINNED {
                self.pinned -= span.backed();
            }
            // SAFETY: as the caller promises.
            unsafe { self.queues[usize::from(span.filing().queue)].remove(span) };
        }
    }

    /// The pages to release next, and their run: about `most`, from the highest that is backed down.
    pub fn next(&mut self, bits: Backed, most: Pages, grain: Grain) -> Option<(SpanRef, PageRange)> {
        loop {
            let (span, unit, next_queue) = match (self.queues[usize::from(LONG)].oldest(), grain) {
                (Some(span), _) => (span, Pages::HUGE, span.filing().rank),
                (None, Grain::Small(unit)) => {
                    (self.queues[..RANKS].iter().rev().find_map(SpanQueue::oldest)?, unit, PINNED)
                }
                (None, Grain::Huge) => return None,
            };
            let interior = span.range().interior(unit);
            let end = bits.end(interior).align_up(unit);
            if end > interior.start {
                return Some((
                    span,
                    PageRange::between(end - most.round_up(unit).min(end - interior.start), end),
                ));
            }
            // Only its ends are backed.
            // SAFETY: it has just been found here.
            unsafe { self.remove(span) };
            span.set_filing(Filing { queue: next_queue, ..span.filing() });
            self.insert(span);
            if next_queue == PINNED {
                self.pinned += span.backed();
            }
        }
    }
}
