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
/// The queue for long runs whose whole huge pages are all lazy, or not backed.
const LAZY: u8 = LONG + 2;

/// A free run is in the queue that its filing names exactly if it has backed pages. `backed` is their sum, and
/// `pinned` the part of it in that queue.
pub struct Residency {
    pub backed: Pages,
    pub pinned: Pages,
    /// At least the backed pages that lie in whole free huge pages.
    pub in_whole: Pages,
    queues: [SpanQueue; RANKS + 3],
}

impl Residency {
    pub const fn new() -> Self {
        Self {
            backed: Pages::ZERO,
            pinned: Pages::ZERO,
            in_whole: Pages::ZERO,
            queues: [const { SpanQueue::new() }; RANKS + 3],
        }
    }

    #[inline]
    pub fn filing(pages: Pages, rank: u8) -> Filing {
        Filing { rank, queue: if pages >= Pages::HUGE { LONG } else { rank } }
    }

    #[inline]
    fn in_whole(span: SpanRef) -> Pages {
        let is_long = matches!(span.filing().queue, LONG | LAZY);
        if is_long { span.backed().min(span.range().huge_interior().pages) } else { Pages::ZERO }
    }

    /// Adds a run whose filing and count of backed pages are set.
    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        debug_assert!(span.backed() <= span.pages());
        if span.backed() > Pages::ZERO {
            self.backed += span.backed();
            self.in_whole += Self::in_whole(span);
            self.queues[usize::from(span.filing().queue)].push(span);
        }
    }

    /// # Safety
    /// The run was inserted here, and has not changed since.
    #[inline]
    pub unsafe fn remove(&mut self, span: SpanRef) {
        if span.backed() > Pages::ZERO {
            self.backed -= span.backed();
            self.in_whole -= Self::in_whole(span);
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
            let long = [LAZY, LONG].into_iter().find_map(|queue| self.queues[usize::from(queue)].oldest());
            let (span, unit, next_queue) = match (long, grain) {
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
            unsafe { self.move_to(span, next_queue) };
        }
    }

    /// The `eager` part of the long run that has lain unchanged longest and has one, and that run.
    pub fn next_eager(
        &mut self,
        eager: impl Fn(PageRange) -> Option<PageRange>,
    ) -> Option<(SpanRef, PageRange)> {
        loop {
            let span = self.queues[usize::from(LONG)].oldest()?;
            if let Some(part) = eager(span.range()) {
                return Some((span, part));
            }
            // SAFETY: it has just been found here.
            unsafe { self.move_to(span, LAZY) };
        }
    }

    /// # Safety
    /// As for [`Self::remove`].
    unsafe fn move_to(&mut self, span: SpanRef, queue: u8) {
        // SAFETY: as the caller promises.
        unsafe { self.remove(span) };
        span.set_filing(Filing { queue, ..span.filing() });
        self.insert(span);
        if queue == PINNED {
            self.pinned += span.backed();
        }
    }
}
