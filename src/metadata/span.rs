//! The record of a run of pages.

use core::sync::atomic::{AtomicU8, Ordering};

use super::arena_id::ArenaId;
use super::pages::{PageId, PageRange, Pages};
use super::size_class::{CLASS_COUNT, SizeClass};
use crate::system::arch;
use crate::system::relaxed::{Relaxed, Shared};

/// Records are never unmapped, so a stale reference reads some other span or an unused record.
pub type SpanRef = &'static Span;

/// What a span's pages are doing, which also says who may write the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum SpanState {
    /// The record describes nothing.
    Unused = 0,
    /// Cut into objects, which its class's central free list or its arena's mixed spans manage.
    Small,
    /// One block, which the program holds.
    Large,
    /// Out of the page heap's lists and in the hands of one thread or cache.
    Held,
    /// Free in the page heap.
    Free,
}

/// Where a span's pages came from, which says how they go back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The heap's own address space, in which free runs merge.
    Heap = 0,
    OwnMapping = 1,
    /// A mapping that was made without the page heap's locks.
    Fallback = 2,
}

/// What has become of the empty pages inside a small span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purge {
    /// Nobody has looked for any. In the other states the page map's bits say which pages are backed.
    Whole = 0,
    /// It may have some that are backed.
    Hollow = 1,
    /// It has none that are backed, or the kernel will not release them.
    Purged = 2,
    /// Some are being released. It gives out no objects, and stays even if it is empty.
    Withheld = 3,
}

/// The layout of [`Span::start`]: the first page, above the [`Purge`], the origin, two flags, the class of
/// the central free list that has the span, and an arena's number.
const PAGE_SHIFT_IN_WORD: u32 = 24;
const PURGE_SHIFT: u32 = 22;
const ORIGIN_SHIFT: u32 = 20;
const SPACED: usize = 1 << 19;
const IN_SUPPLY: usize = 1 << 18;
const LIST_SHIFT: u32 = 11;
/// In place of a class.
const MIXED: usize = CLASS_COUNT << LIST_SHIFT;
const _: () = assert!(ArenaId::COUNT <= 1 << LIST_SHIFT && MIXED < IN_SUPPLY);
const OWNER_MASK: usize = (1 << ORIGIN_SHIFT) - 1;

/// A run of pages, in one cache line.
#[repr(C, align(64))]
pub struct Span {
    /// Neighbours in a list, or children in a tree.
    pub links: [Relaxed<Option<SpanRef>>; 2],
    /// The first page, and whose the span is. One load gives both as they were at one moment.
    start: Relaxed<usize>,
    pages: Relaxed<u32>,
    /// Objects that are out of a small span.
    pub(super) live: Relaxed<u16>,
    /// A small span's class, or a mixed one's key.
    pub(super) class: Relaxed<SizeClass>,
    state: AtomicU8,
    /// A small span's free objects; see `span_objects` and `span_holes`. For other spans see `span_notes`.
    pub(super) words: [Relaxed<u64>; 4],
}

// SAFETY: every field is atomic.
unsafe impl Shared for Span {}

const _: () = assert!(size_of::<Span>() == 64);

impl super::pool::Pooled for Span {
    /// Stale readers may be looking at the slot.
    #[inline]
    unsafe fn store(self, slot: *mut Self) {
        // SAFETY: as the caller promises, and zeroes are an unused record.
        let (slot, Self { links, start, pages, live, class, state, words }) = (unsafe { &*slot }, self);
        slot.links.iter().zip(links).for_each(|(cell, link)| cell.set(link.get()));
        slot.words.iter().zip(words).for_each(|(cell, word)| cell.set(word.get()));
        slot.start.set(start.get());
        slot.pages.set(pages.get());
        slot.live.set(live.get());
        slot.class.set(class.get());
        slot.state.store(state.into_inner(), Ordering::Relaxed);
    }
}

impl Span {
    pub const fn new(range: PageRange) -> Self {
        Self {
            links: [const { Relaxed::new(None) }; 2],
            start: Relaxed::new(range.start.0 << PAGE_SHIFT_IN_WORD),
            pages: Relaxed::new(range.pages.0 as u32),
            live: Relaxed::new(0),
            class: Relaxed::new(SizeClass::NONE),
            state: AtomicU8::new(SpanState::Held as u8),
            words: [const { Relaxed::new(0) }; 4],
        }
    }

    #[inline]
    pub fn start(&self) -> PageId {
        PageId(self.start.get() >> PAGE_SHIFT_IN_WORD)
    }

    /// Whose central free list a small span is in.
    #[inline]
    pub fn arena(&self) -> ArenaId {
        ArenaId::wrapping(self.start.get())
    }

    #[inline]
    fn set_owner(&self, owner: usize) {
        self.start.set(self.start.get() & !OWNER_MASK | owner);
    }

    /// Makes the span an arena's, and no part of its supply or its central free lists.
    #[inline]
    pub fn set_arena(&self, arena: ArenaId) {
        self.set_owner(arena.index());
    }

    /// Marks the span as one of a central free list of its arena. Only the holder of that list's lock
    /// sets or clears the mark.
    #[inline]
    pub fn set_in_list(&self, class: SizeClass) {
        self.set_owner(class.index() << LIST_SHIFT | self.arena().index());
    }

    #[inline]
    pub fn is_in_list(&self, arena: ArenaId, class: SizeClass) -> bool {
        self.start.get() & OWNER_MASK & !SPACED == class.index() << LIST_SHIFT | arena.index()
    }

    /// Marks the span as one of its arena's mixed spans. Only the holder of their lock sets or clears the mark.
    pub(super) fn set_mixed(&self) {
        self.set_owner(MIXED | self.arena().index());
    }

    #[inline]
    pub fn is_mixed_in(&self, arena: ArenaId) -> bool {
        self.start.get() & OWNER_MASK == MIXED | arena.index()
    }

    #[inline]
    pub fn purge(&self) -> Purge {
        match self.start.get() >> PURGE_SHIFT & 3 {
            0 => Purge::Whole,
            1 => Purge::Hollow,
            2 => Purge::Purged,
            _ => Purge::Withheld,
        }
    }

    #[inline]
    pub fn set_purge(&self, purge: Purge) {
        self.start.set(self.start.get() & !(3 << PURGE_SHIFT) | (purge as usize) << PURGE_SHIFT);
    }

    /// Notes that a small span has had objects back, which may have emptied pages.
    #[inline]
    pub fn note_changed(&self) {
        if self.purge() == Purge::Purged {
            self.set_purge(Purge::Hollow);
        }
    }

    #[inline]
    pub fn class(&self) -> SizeClass {
        self.class.get()
    }

    #[inline]
    pub fn prefetch(&self) {
        arch::prefetch(core::ptr::from_ref(self).cast());
    }

    /// Makes a small span hand its objects out far apart, until its arena is next set.
    pub fn set_spaced(&self) {
        self.start.set(self.start.get() | SPACED);
    }

    #[inline]
    pub(super) fn is_spaced(&self) -> bool {
        self.start.get() & SPACED != 0
    }

    /// Marks the span as free in an arena's supply. Only the holder of that supply's lock sets or
    /// clears the mark.
    #[inline]
    pub fn set_in_supply(&self, arena: ArenaId) {
        self.set_owner(IN_SUPPLY | arena.index());
    }

    #[inline]
    pub fn is_in_supply(&self, arena: ArenaId) -> bool {
        self.start.get() & OWNER_MASK == IN_SUPPLY | arena.index()
    }

    #[inline]
    pub fn origin(&self) -> Origin {
        match self.start.get() >> ORIGIN_SHIFT & 3 {
            0 => Origin::Heap,
            1 => Origin::OwnMapping,
            _ => Origin::Fallback,
        }
    }

    /// Sets the origin of a new record, for as long as it lasts.
    pub fn set_origin(&self, origin: Origin) {
        self.start.set(self.start.get() | (origin as usize) << ORIGIN_SHIFT);
    }

    #[inline]
    pub fn pages(&self) -> Pages {
        Pages(self.pages.get() as usize)
    }

    #[inline]
    pub fn range(&self) -> PageRange {
        PageRange { start: self.start(), pages: self.pages() }
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.start().address()
    }

    #[inline]
    pub fn set_range(&self, range: PageRange) {
        debug_assert!(range.pages <= Pages::MAX);
        let whose = self.start.get() % (1 << PAGE_SHIFT_IN_WORD);
        self.start.set(range.start.0 << PAGE_SHIFT_IN_WORD | whose);
        self.pages.set(range.pages.0 as u32);
    }

    #[inline]
    pub fn state(&self) -> SpanState {
        // SAFETY: only states are stored, and zeroed memory reads as `Unused`.
        unsafe { core::mem::transmute::<u8, SpanState>(self.state.load(Ordering::Relaxed)) }
    }

    #[inline]
    pub fn set_state(&self, state: SpanState) {
        self.state.store(state as u8, Ordering::Relaxed);
    }

    /// Takes a large block back from the program. Of two threads that free it, one gets false.
    #[inline]
    pub fn reclaim_large(&self) -> bool {
        let (large, held) = (SpanState::Large as u8, SpanState::Held as u8);
        self.state.compare_exchange(large, held, Ordering::Relaxed, Ordering::Relaxed).is_ok()
    }

    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}
