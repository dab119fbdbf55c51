//! The record of a run of pages.

use core::sync::atomic::{AtomicU8, Ordering};

use super::pages::{PageId, PageRange, Pages};
use super::size_class::SizeClass;
use crate::system::cpus::CpuGroup;
use crate::system::relaxed::Relaxed;

/// Records are never unmapped, so a stale reference reads some other span or an unused record.
pub type SpanRef = &'static Span;

/// What a span's pages are doing, which also says who may write the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum SpanState {
    /// The record describes nothing.
    Unused = 0,
    /// Cut into objects, which its class's central free list manages.
    Small,
    /// One block, which the program holds.
    Large,
    /// Out of the page heap's lists and in the hands of one thread or cache.
    Held,
    /// Free in the page heap, maybe backed by memory.
    Resident,
    /// Free in the page heap, not backed, and reading as zero.
    Returned,
}

/// A run of pages, in one cache line.
#[repr(C, align(64))]
pub struct Span {
    /// Neighbours in a list, or children in a tree.
    pub links: [Relaxed<Option<SpanRef>>; 2],
    /// The first page, above a byte for a small span's group.
    start: Relaxed<usize>,
    pages: Relaxed<u32>,
    /// Objects that are out of a small span.
    pub(super) live: Relaxed<u16>,
    pub(super) class: Relaxed<SizeClass>,
    state: AtomicU8,
    /// A small span's free objects; see `span_objects`. Other spans leave it to their owner.
    pub words: [Relaxed<u64>; 4],
}

const _: () = assert!(size_of::<Span>() == 64);

impl Span {
    pub const fn new(range: PageRange) -> Self {
        Self {
            links: [const { Relaxed::new(None) }; 2],
            start: Relaxed::new(range.start.0 << u8::BITS),
            pages: Relaxed::new(range.pages.0 as u32),
            live: Relaxed::new(0),
            class: Relaxed::new(SizeClass::NONE),
            state: AtomicU8::new(SpanState::Held as u8),
            words: [const { Relaxed::new(0) }; 4],
        }
    }

    #[inline]
    pub fn start(&self) -> PageId {
        PageId(self.start.get() >> u8::BITS)
    }

    /// Whose central free list a small span is in.
    #[inline]
    pub fn group(&self) -> CpuGroup {
        CpuGroup::wrapping(usize::from(self.start.get() as u8))
    }

    #[inline]
    pub(super) fn set_group(&self, group: CpuGroup) {
        self.start.set(self.start().0 << u8::BITS | group.index());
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
        self.start.set(range.start.0 << u8::BITS);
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

    /// Notes that the pages are a mapping of their own, for as long as the record lasts. Such a
    /// span has no objects, so an impossible count of them is the mark.
    pub fn set_own_mapping(&self) {
        self.live.set(u16::MAX);
    }

    #[inline]
    pub fn has_own_mapping(&self) -> bool {
        self.live.get() == u16::MAX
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
