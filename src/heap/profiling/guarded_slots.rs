//! Slots in which a block ends at an inaccessible page, and becomes inaccessible when it is freed.
//!
//! A slot's pages have its block's class in the page map, so that C can free it by its address.
//! The slots lie at low addresses, which is how a free knows to look here.

use core::ops::Range;

use super::unwind::Stack;
use crate::back::address_space::Zone;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PAGE_SIZE, PageId, PageRange, Pages};
use crate::metadata::size_class::{MAX_SMALL_SIZE, SizeClass};
use crate::metadata::span::{Span, SpanState};
use crate::system::fault::set_accessible;
use crate::system::lock_order::rank;
use crate::system::memory::{Commit, LARGEST_PAGE, Linux, Os, page_size};
use crate::table::{Mapped, Zeroable};

const SLOTS: usize = 512;
/// Inaccessible pages, at least this many bytes of them, lie on each side of a block.
const MARGIN: Pages = Pages::holding(if LARGEST_PAGE > 16 << 10 { LARGEST_PAGE } else { 16 << 10 });
/// From a slot's start to its block's end.
const REACH: usize = MARGIN.bytes() + MAX_SMALL_SIZE.next_multiple_of(MARGIN.bytes());
const STRIDE: usize = REACH + MARGIN.bytes();
const _: () = assert!(REACH.is_multiple_of(LARGEST_PAGE) && STRIDE.is_multiple_of(LARGEST_PAGE));

/// Who allocated or freed a block.
#[derive(Clone, Copy)]
pub struct Event {
    pub thread: usize,
    pub stack: Stack,
}

/// A slot's latest block. All zeroes is a slot that never had one.
#[derive(Clone, Copy)]
pub struct History {
    pub address: usize,
    pub size: usize,
    pub allocated: Event,
    freed: Event,
    /// The number of the free that ended the block, or zero while it is live.
    free_number: u64,
}

impl History {
    pub fn freed(&self) -> Option<&Event> {
        (self.free_number != 0).then_some(&self.freed)
    }

    fn is_live(&self) -> bool {
        self.address != 0 && self.free_number == 0
    }

    fn pages(&self) -> Range<usize> {
        self.address & !(page_size() - 1)..self.address + self.size
    }
}

// SAFETY: integers.
unsafe impl Zeroable for History {}
// SAFETY: a span is unused when zeroed.
unsafe impl Zeroable for Span {}

/// The slots, which are mapped on first use and stay for good.
pub struct GuardedSlots {
    map: &'static PageMap,
    start: usize,
    slots: &'static mut [History],
    /// What the page map leads to. They stay held, so the page heap never merges with them.
    spans: &'static [Span],
    live: usize,
    frees: u64,
}

rank!(GuardedSlots, Observer);

impl GuardedSlots {
    pub const BYTES: usize = SLOTS * STRIDE;

    pub const fn new(map: &'static PageMap) -> Self {
        Self { map, start: 0, slots: &mut [], spans: &[], live: 0, frees: 0 }
    }

    /// The first slot's address, once a block has been allocated.
    pub fn start(&self) -> usize {
        self.start
    }

    fn reserve(&mut self) -> Option<()> {
        let (slots, spans) = (Mapped::zeroed(SLOTS)?, Mapped::zeroed(SLOTS)?);
        let start = Linux.map(Zone::Low.pick_address(&Linux), Self::BYTES, PAGE_SIZE, Commit::Lazy)?;
        Linux.advise_huge(start, Self::BYTES, false);
        let range = PageRange { start: PageId::containing(start), pages: Pages::within(Self::BYTES) };
        // SAFETY: the pages were mapped just now.
        unsafe {
            if !(Zone::is_low(start + Self::BYTES)
                && set_accessible(range.addresses(), false)
                && self.map.cover(&Linux, range))
            {
                Linux.unmap(start, Self::BYTES);
                return None;
            }
        }
        (self.start, self.slots, self.spans) = (start, slots.leak(), spans.leak());
        Some(())
    }

    /// A block in the slot that has been free for longest. `None` if there is none to be had.
    pub fn allocate(&mut self, class: SizeClass, by: &Event) -> Option<*mut u8> {
        if self.live == SLOTS {
            return None;
        } else if self.slots.is_empty() {
            self.reserve()?;
        }
        let free = self.slots.iter_mut().enumerate().filter(|(_, history)| !history.is_live());
        let (index, history) = free.min_by_key(|(_, history)| history.free_number)?;
        let span = &self.spans[index];
        let end = self.start + index * STRIDE + REACH;
        let address = end - class.size();
        // SAFETY: the pages are the slot's.
        unsafe { set_accessible(address & !(page_size() - 1)..end, true) }.then_some(())?;
        (history.address, history.size, history.allocated, history.free_number) =
            (address, class.size(), *by, 0);
        span.set_range(PageRange::between(PageId::containing(address), PageId::containing(end)));
        span.set_state(SpanState::Held);
        self.map.set_class(span, class);
        self.live += 1;
        Some(address as *mut u8)
    }

    fn index_of(&self, address: usize) -> usize {
        address.wrapping_sub(self.start) / STRIDE
    }

    /// The latest block of the slot that holds `address`.
    pub fn history(&self, address: usize) -> Option<&History> {
        self.slots.get(self.index_of(address)).filter(|history| history.address != 0)
    }

    /// The pages of the live block at `address`, which hold nothing else.
    pub fn pages_of(&self, address: usize) -> Option<Range<usize>> {
        self.history(address)
            .filter(|history| history.is_live() && history.address == address)
            .map(History::pages)
    }

    /// False if `address` is not a live block's.
    ///
    /// # Safety
    /// The caller gives up the block.
    pub unsafe fn free(&mut self, address: usize, by: &Event) -> bool {
        let index = self.index_of(address);
        let history = self.slots.get_mut(index);
        let Some(history) = history.filter(|history| history.is_live() && history.address == address) else {
            return false;
        };
        (self.live, self.frees) = (self.live - 1, self.frees + 1);
        (history.freed, history.free_number) = (*by, self.frees);
        // SAFETY: as the caller promises, and the pages hold nothing else.
        unsafe { set_accessible(history.pages(), false) };
        true
    }
}
