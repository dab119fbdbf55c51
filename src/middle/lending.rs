//! Lending the holes of sparse spans to other classes.
//!
//! A class borrows only when the heap would otherwise grow, and only if some set of spans has a
//! [surplus](Surpluses). It takes from the mixed spans. If they have no room, it mixes one of the emptiest
//! spans of the class with the most free bytes. A mixed span stays in its arena, and leaves when it is empty.

use core::sync::atomic::{AtomicU64, Ordering};

use super::central::{span_in, wait};
use super::mixed_spans::MixedSpans;
use super::tuning::SPANS_MIXED_PER_LOAN;
use super::{Contents, Middle};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{CLASS_COUNT, SizeClass};
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Guard, Lock};
use crate::system::memory::Os;

const WORD_BITS: usize = u64::BITS as usize;

/// A bit for each of an arena's sets of spans that has lately had memory to spare, changed under that set's
/// lock. [`SizeClass::NONE`] stands for the mixed spans. A list's bit is cleared only by those who come
/// for its surplus, so a list that swings writes nothing that is shared.
pub struct Surpluses([AtomicU64; CLASS_COUNT.div_ceil(WORD_BITS)]);

impl Surpluses {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; CLASS_COUNT.div_ceil(WORD_BITS)])
    }

    pub fn has_mixed(&self) -> bool {
        self.classes().next() == Some(SizeClass::NONE)
    }

    pub fn classes(&self) -> impl Iterator<Item = SizeClass> + use<> {
        let [low, high] = self.0.each_ref().map(|word| u128::from(word.load(Ordering::Relaxed)));
        let nonzero = |bits: u128| (bits != 0).then_some(bits);
        core::iter::successors(nonzero(high << WORD_BITS | low), move |bits| nonzero(bits & (bits - 1)))
            .map(|bits| SizeClass::numbered(bits.trailing_zeros() as usize))
    }
}

impl<O: Os> Middle<O> {
    /// Says that a set has come to have a surplus, or has none any more. The caller holds its lock.
    #[cold]
    pub(super) fn note_surplus(&self, arena: ArenaId, class: SizeClass, has_surplus: bool) {
        if let Some(arena) = self.arena(arena) {
            arena.surpluses.0[class.index() / WORD_BITS]
                .fetch_xor(1 << (class.index() % WORD_BITS), Ordering::Relaxed);
            self.surpluses.fetch_add(if has_surplus { 1 } else { usize::MAX }, Ordering::Relaxed);
        }
    }

    /// Whether it is worth looking for holes before the heap grows.
    #[inline]
    pub(super) fn may_lend_to(&self, class: SizeClass) -> bool {
        class.is_lent() && self.surpluses.load(Ordering::Relaxed) > 0
    }

    /// Runs `work` on an arena's mixed spans, if the arena exists and `lock` gets them.
    #[inline]
    pub(super) fn with_mixed<T>(
        &self,
        arena: ArenaId,
        lock: impl FnOnce(&Lock<MixedSpans>) -> Option<Guard<'_, MixedSpans>>,
        work: impl FnOnce(&mut MixedSpans) -> T,
    ) -> Option<T> {
        let mixed = &mut *lock(&self.arena(arena)?.mixed)?;
        let had_spans = mixed.bytes > 0;
        let result = work(mixed);
        debug_assert!(mixed.hollows.returned() <= mixed.free_bytes && mixed.free_bytes <= mixed.bytes);
        mixed.hollows.note_free(mixed.free_bytes);
        if had_spans != (mixed.bytes > 0) {
            self.note_surplus(arena, SizeClass::NONE, !had_spans);
        }
        Some(result)
    }

    /// Fills an empty batch with up to `most` objects from other classes' holes, its own arena's first.
    #[inline(never)]
    pub(super) fn borrow(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let others = self.arena_ids().filter(|&arena| arena != home);
        for arena in core::iter::once(home).chain(others) {
            if self.arena(arena).is_none_or(|arena| arena.surpluses.classes().next().is_none()) {
                continue;
            }
            self.with_mixed(arena, wait, |mixed| {
                mixed.take(self.pages.map(), class, most, batch);
                let Some(lender) = (batch.len() < most).then(|| self.find_lender(arena, class)).flatten()
                else {
                    return;
                };
                for _ in 0..SPANS_MIXED_PER_LOAN {
                    if batch.len() == most || self.mix_one(arena, lender, mixed).is_none() {
                        break;
                    }
                    mixed.take(self.pages.map(), class, most, batch);
                }
            });
            if !batch.is_empty() {
                return Some(Contents::Unknown);
            }
        }
        None
    }

    /// The class with the most bytes to spare. Lists are only tried, since the caller holds a lock.
    fn find_lender(&self, arena: ArenaId, borrower: SizeClass) -> Option<SizeClass> {
        let spare = |class: SizeClass| {
            self.with_list(arena, class, Lock::try_lock, |list| {
                let can_lend = self.confirm_surplus(arena, class, list) && list.span_to_mix(class).is_some();
                can_lend.then_some((list.free_objects * class.size(), class))
            })?
        };
        let classes = self.arena(arena)?.surpluses.classes();
        let lenders = classes.filter(|&class| class != SizeClass::NONE && class != borrower);
        lenders.filter_map(spare).max().map(|(_, class)| class)
    }

    /// Moves one of a list's emptiest spans to the mixed ones.
    fn mix_one(&self, arena: ArenaId, class: SizeClass, mixed: &mut MixedSpans) -> Option<()> {
        let map = self.pages.map();
        self.with_list(arena, class, Lock::try_lock, |list| {
            let span = list.span_to_mix(class)?;
            map.cover_granules(self.pages.os(), span.address());
            let holes = Holes::of(map, span)?;
            list.give_up(class, span);
            list.hollows.note_moved(map, span, &mut mixed.hollows);
            // SAFETY: the span has just left its list, and both locks are held.
            unsafe { holes.mix(map, class) };
            mixed.add(class, span);
            Some(())
        })?
    }

    /// Takes back those of the objects that are `pending` and lie in an arena's mixed spans. Gives the others.
    /// Spans that have all their objects back move to `emptied`.
    ///
    /// # Safety
    /// The pending objects came from this layer with this class, and the caller gives them up.
    #[inline(never)]
    pub(super) unsafe fn put_in_mixed(
        &self,
        arena: ArenaId,
        class: SizeClass,
        objects: &[Object],
        pending: u128,
        emptied: &mut SpanList,
    ) -> u128 {
        let (map, mut strays) = (self.pages.map(), 0);
        let each = || objects.iter().enumerate().filter(move |(index, _)| pending >> index & 1 != 0);
        for (_, object) in each() {
            map.granules_from(object.addr().get()).inspect(|bits| bits.prefetch());
            span_in(map, *object).prefetch();
        }
        let taken_back = self.with_mixed(arena, wait, |mixed| {
            for (index, &object) in each() {
                let span = span_in(map, object);
                if span.is_mixed_in(arena) {
                    // SAFETY: as the caller promises.
                    unsafe { mixed.put(map, class, span, object, emptied) };
                } else {
                    strays |= 1 << index;
                }
            }
        });
        taken_back.map_or(pending, |()| strays)
    }
}
