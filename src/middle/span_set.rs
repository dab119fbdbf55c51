//! What the two kinds of *set* have in common: a central free list, and an arena's mixed spans.
//!
//! Every span that holds objects is in one set, whose lock guards it. A set has a *surplus* while it has
//! enough free memory for lending and purging to look at it.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

use super::hollows::Hollows;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::{CLASS_COUNT, MAX_BATCH, SizeClass};
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Guard, Lock};
use crate::system::lock_order::Ranked;
use crate::system::message::corrupt;

/// One of an arena's sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetId {
    Mixed,
    List(SizeClass),
}

impl SetId {
    #[inline]
    pub fn has(self, arena: ArenaId, span: SpanRef) -> bool {
        match self {
            Self::Mixed => span.is_mixed_in(arena),
            Self::List(class) => span.is_in_list(arena, class),
        }
    }
}

/// What to do about a lock that another thread holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfHeld {
    Wait,
    Skip,
}

impl IfHeld {
    #[inline]
    pub fn lock<T: Ranked>(self, lock: &Lock<T>) -> Option<Guard<'_, T>> {
        if self == Self::Wait { Some(lock.lock()) } else { lock.try_lock() }
    }
}

/// A set, with its lock held. Spans that are passed in are the set's.
pub trait SpanSet {
    fn hollows(&mut self) -> &mut Hollows;

    /// The bytes that could hold more objects, backed or not.
    fn free_bytes(&self) -> usize;

    fn free_bytes_in(&self, map: &'static PageMap, span: SpanRef) -> usize;

    /// Of the spans that have changed since they were purged, those likeliest to have hollows.
    fn unpurged(&self) -> Option<&SpanList>;

    /// Whether no object reaches into these offsets of a span, which are whole pages of the kernel's.
    fn is_empty(&self, map: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool;

    fn set_purge(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge);

    /// Whether the set still has a surplus. If not, it loses its bit among the [`Surpluses`].
    fn confirm_surplus(&mut self) -> bool;

    /// Takes back the leading objects that lie in `span`, and says how many: at least one.
    ///
    /// # Safety
    /// The caller gives the objects up. The page map led from the first one to `span`.
    unsafe fn put(
        &mut self,
        map: &'static PageMap,
        class: SizeClass,
        span: SpanRef,
        objects: &[Object],
    ) -> usize;
}

/// A bit for each of an arena's sets that has a surplus, changed under that set's lock. A list keeps its bit
/// until [`SpanSet::confirm_surplus`] clears it, so a list whose size swings writes nothing that is shared.
pub struct Surpluses([AtomicU64; (CLASS_COUNT + 1).div_ceil(64)]);

impl Surpluses {
    pub fn flip(&self, set: SetId) {
        let bit = if let SetId::List(class) = set { class.index() } else { CLASS_COUNT };
        self.0[bit / 64].fetch_xor(1 << (bit % 64), Ordering::Relaxed);
    }

    #[inline]
    pub fn has_mixed(&self) -> bool {
        self.0[CLASS_COUNT / 64].load(Ordering::Relaxed) >> (CLASS_COUNT % 64) != 0
    }

    pub fn iter(&self) -> impl Iterator<Item = SetId> {
        let set = |bit| if bit < CLASS_COUNT { SetId::List(SizeClass::numbered(bit)) } else { SetId::Mixed };
        set_bits(self.0.iter()).map(set)
    }
}

/// The numbers of the bits that are set in some words, lowest first.
#[inline]
pub fn set_bits<'a>(words: impl Iterator<Item = &'a AtomicU64>) -> impl Iterator<Item = usize> {
    let nonzero = |bits: u64| (bits != 0).then_some(bits);
    words.enumerate().flat_map(move |(index, word)| {
        core::iter::successors(nonzero(word.load(Ordering::Relaxed)), move |bits| nonzero(bits & (bits - 1)))
            .map(move |bits| index * 64 + bits.trailing_zeros() as usize)
    })
}

/// The span of an object that the program frees. Aborts if there is none.
#[inline]
pub fn span_of(map: &PageMap, object: Object) -> SpanRef {
    let address = object.addr().get();
    let span = map.span_at(PageId::containing(address));
    span.unwrap_or_else(|| corrupt("free of a pointer that this allocator did not give out", address))
}

/// The objects of a batch that have not yet gone back to their spans.
pub struct Pending<'a> {
    map: &'static PageMap,
    class: SizeClass,
    objects: &'a [Object],
    bits: u128,
}

impl<'a> Pending<'a> {
    #[inline]
    pub fn all_of(map: &'static PageMap, class: SizeClass, objects: &'a [Object]) -> Self {
        const _: () = assert!(MAX_BATCH <= u128::BITS as usize);
        Self { map, class, objects, bits: !u128::MAX.unbounded_shl(objects.len() as u32) }
    }

    #[inline]
    pub fn first(&self) -> Option<Object> {
        self.objects.get(self.bits.trailing_zeros() as usize).copied()
    }

    /// Puts back those that lie in the spans of `set`, which has this `id` in this `arena`.
    ///
    /// # Safety
    /// The objects came from this layer with this class, and the caller gives them up.
    #[inline(never)] // Its caller goes on to free spans, in the deepest chain of calls.
    pub unsafe fn put_into(&mut self, set: &mut impl SpanSet, arena: ArenaId, id: SetId) {
        let (map, class) = (self.map, self.class);
        let mut unseen = core::mem::take(&mut self.bits);
        while unseen != 0 {
            let mut next = unseen.trailing_zeros() as usize;
            let end = next + (unseen >> next).trailing_ones() as usize;
            while let rest @ [first, ..] = &self.objects[next..end] {
                let span = span_of(map, *first);
                if id.has(arena, span) {
                    // SAFETY: as the caller promises, and the span is this set's.
                    next += unsafe { set.put(map, class, span, rest) };
                } else {
                    self.bits |= 1 << next;
                    next += 1;
                }
            }
            unseen &= u128::MAX.unbounded_shl(end as u32);
        }
    }
}
