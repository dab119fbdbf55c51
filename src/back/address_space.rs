//! How the page heap gets address space, and gives it up when the kernel has no more.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::books::Arrival;
use super::page_heap::{Obstacle, PageHeap};
use super::runs::{Request, RunAllocator};
use super::tuning::{LARGEST_GROWTH, SMALLEST_GROWTH, STARVED_AFTER};
use crate::metadata::page_map::Tag;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::system::memory::{Commit, HUGE_PAGE, OS_PAGE, Os};

/// Where a heap asks to be. Both places are far from the kernel's own choices, so that the heap grows
/// upward without gaps and a block at its end can grow in place. The kernel may refuse the wish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    High,
    #[cfg(feature = "profiling")]
    Low,
}

impl Zone {
    /// The bit that is set in high addresses. It is the highest that a program's addresses have.
    const HIGH_BIT: u32 = 46;
    pub const LOWEST_HIGH: usize = 1 << Self::HIGH_BIT;
    /// How far into its zone a heap may start.
    const SPREAD: usize = 1 << 43;

    #[cfg(feature = "profiling")]
    #[inline(always)]
    pub fn is_low(address: usize) -> bool {
        address & Self::LOWEST_HIGH == 0
    }

    /// An address in the zone. It inherits the randomness of the kernel's own choice.
    pub fn pick_address(self, os: &impl Os) -> usize {
        let base = match self {
            Self::High => 3 << (Self::HIGH_BIT - 1),
            #[cfg(feature = "profiling")]
            Self::Low => 3 << (Self::HIGH_BIT - 2),
        };
        let probe = os.map(0, OS_PAGE, OS_PAGE, Commit::Lazy);
        // SAFETY: mapped just now and never handed out.
        probe.inspect(|&probe| _ = unsafe { os.unmap(probe, OS_PAGE) });
        // The count sets the places that one process picks far apart.
        static PICKED: AtomicUsize = AtomicUsize::new(0);
        let page = probe.unwrap_or(0) / OS_PAGE + (PICKED.fetch_add(1, Ordering::Relaxed) << 7);
        base + page.wrapping_mul(0x9e37_79b1).wrapping_mul(HUGE_PAGE) % Self::SPREAD
    }
}

/// Where the heap grows next.
pub(super) struct Top {
    /// The end of what is left of its newest mapping, or zero.
    end: PageId,
    /// Mappings alternate in this, so that the kernel does not merge them. A merge would shut page
    /// faults out of the whole heap, for long if the thread that grows it is then starved.
    commit: Commit,
}

impl Top {
    pub const NONE: Self = Self { end: PageId(0), commit: Commit::Lazy };

    fn rise_to(&mut self, end: PageId) {
        self.end = end;
        self.commit = if self.commit == Commit::Lazy { Commit::Checked } else { Commit::Lazy };
    }
}

impl<O: Os> PageHeap<O> {
    /// Maps more address space if that is the obstacle. Gives [`Obstacle::NoRoom`] for a request that
    /// is worth trying again.
    #[cold]
    pub(super) fn make_room(&self, obstacle: Obstacle, request: Request) -> Obstacle {
        match obstacle {
            Obstacle::NoRoom => {}
            Obstacle::NoRecords if self.unmap_free(&mut self.top.lock()) => return Obstacle::NoRoom,
            _ => return obstacle,
        }
        let Some(mut top) = self.top.lock_unless_stalled(STARVED_AFTER) else { return Obstacle::Starved };
        let Some(books) = self.lock_unless_starved() else { return Obstacle::Starved };
        let needed = request.padded();
        // Another thread may have mapped enough while this one waited.
        if books.policy.has_returned(needed.round_up(Pages::HUGE)) {
            return Obstacle::NoRoom;
        }
        let free = books.policy.free_pages();
        let heap = books.in_use + free.resident + free.returned;
        drop(books);
        let extended = self.extend(&mut top, heap, needed)
            || self.unmap_free(&mut top) && self.extend(&mut top, Pages::ZERO, needed);
        if extended { Obstacle::NoRoom } else { Obstacle::Refused }
    }

    /// Maps more pages if the heap ends at `page`.
    pub(super) fn extend_at(&self, page: PageId, needed: Pages) -> bool {
        let mut top = self.top.lock_unless_stalled(STARVED_AFTER).filter(|top| top.end == page);
        top.as_mut().is_some_and(|top| self.extend(top, self.backed(), needed))
    }

    /// Maps at least `needed` pages, in steps that grow with the `heap` and shrink when refused.
    fn extend(&self, top: &mut Top, heap: Pages, needed: Pages) -> bool {
        let needed = needed.round_up(Pages::HUGE);
        let mut step = (heap / 4).clamp(SMALLEST_GROWTH, LARGEST_GROWTH);
        let hint = if top.end == PageId(0) { self.zone.pick_address(&self.os) } else { top.end.address() };
        loop {
            let pages = step.max(needed).round_up(Pages::HUGE);
            if let Some(start) = self.os.map(hint, pages.bytes(), HUGE_PAGE, top.commit) {
                let range = PageRange { start: PageId::containing(start), pages };
                if self.map.cover(&self.os, range) && self.adopt(range) {
                    top.rise_to(range.end());
                    return true;
                }
                // SAFETY: mapped just now and never handed out.
                unsafe { self.os.unmap(start, pages.bytes()) };
            }
            if pages == needed {
                return false;
            }
            step = step.min(pages) / 4;
        }
    }

    fn adopt(&self, range: PageRange) -> bool {
        self.os.advise_huge(range.start.address(), range.pages.bytes(), false);
        let mut books = loop {
            match self.lock_with_records() {
                Ok(books) => break books,
                Err(Obstacle::Starved) => drop(self.lock()),
                Err(_) => return false,
            }
        };
        books.mapped += range.pages;
        if self.zone != Zone::High {
            self.map.set_tags(range, Tag::OTHER_HEAP);
        }
        let span = books.records.create(range);
        // SAFETY: the span and its pages are new.
        unsafe { books.receive(span, Arrival::Returned) };
        true
    }

    /// Gives up the address space of all free huge pages, so that it can be had again in one
    /// piece. True if there were any.
    #[cold]
    pub(super) fn unmap_free(&self, top: &mut Top) -> bool {
        let kept_before = self.lock().kept_mappings.pages();
        self.release_whole_runs();
        let mut any = self.lock().kept_mappings.pages() < kept_before;
        let mut kept = SpanList::new();
        while let Some(span) =
            self.lock_with_reserve().and_then(|mut books| books.policy.take_returned(Pages::HUGE))
        {
            let interior = span.range().huge_interior();
            if interior.pages > Pages::ZERO && self.disown(span, interior) {
                any = true;
                if top.end == interior.end() {
                    top.end = interior.start;
                }
            } else {
                kept.push(span);
            }
        }
        // SAFETY: the spans were withheld, and are not backed.
        unsafe { self.hand_in_all(&mut kept, Arrival::Returned) };
        any
    }

    /// Unmaps `part` of a withheld returned span, and gives the rest back to the policy. False
    /// leaves the span as it was.
    fn disown(&self, span: SpanRef, part: PageRange) -> bool {
        // A record first: once the pages are gone there is no way back.
        let Some(spare) = self.lock_with_reserve().map(|mut books| books.records.create_unlisted(part))
        else {
            return false;
        };
        // SAFETY: the pages are free, and withheld from the policy. Both records are this thread's.
        unsafe {
            self.map.release_interior(&self.os, part);
            if !self.os.unmap(part.start.address(), part.pages.bytes()) {
                self.hand_in(spare, Arrival::Spare);
                return false;
            }
            let (books, whole) = (&mut *self.lock(), span.range());
            books.mapped -= part.pages;
            self.map.set_tags(part, Tag::NONE);
            let sides =
                [PageRange::between(whole.start, part.start), PageRange::between(part.end(), whole.end())];
            for (side, record) in sides.into_iter().zip([span, spare]) {
                if side.pages > Pages::ZERO {
                    books.records.reshape(record, side);
                }
                books.receive(
                    record,
                    if side.pages > Pages::ZERO { Arrival::Returned } else { Arrival::Spare },
                );
            }
        }
        true
    }
}
