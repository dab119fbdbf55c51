//! Lending the holes of sparse spans to other classes.
//!
//! A class borrows only when the heap would otherwise grow. It takes holes from the *mixed* spans. If those have
//! no room, it mixes one of the emptiest spans of the list with the largest surplus. A mixed span stays in its
//! arena, and leaves the set when it is empty.

use super::mixed_spans::MixedSpans;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Batch;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span_holes::Holes;
use crate::middle::central::CentralLists;
use crate::middle::hollows::returned_in;
use crate::middle::object_source::Contents;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::{IfHeld, SetId, SpanSet};
use crate::middle::tuning::SPANS_MIXED_PER_LOAN;

/// The mixed spans of all arenas, and the lists that they come from.
pub struct Lending<'a, P: 'static> {
    pub central: CentralLists<'a, P>,
}

impl<P: PageSource> Lending<'_, P> {
    /// Runs `work` on an arena's mixed spans under their lock. They count as a surplus while there are any.
    #[inline]
    pub fn with<T>(
        &self,
        id: ArenaId,
        if_held: IfHeld,
        work: impl FnOnce(&mut MixedSpans) -> T,
    ) -> Option<T> {
        let arena = self.central.arenas.get(id)?;
        let mixed = &mut *if_held.lock(&arena.mixed)?;
        let had_spans = mixed.bytes > 0;
        let result = work(mixed);
        debug_assert!(mixed.hollows.returned <= mixed.free_bytes && mixed.free_bytes <= mixed.bytes);
        mixed.hollows.note_free(mixed.free_bytes);
        if had_spans != (mixed.bytes > 0) {
            self.central.arenas.note_surplus(arena, SetId::Mixed, !had_spans);
        }
        Some(result)
    }

    /// Fills an empty batch with up to `most` objects from other classes' holes, those of `home` first.
    #[inline(never)]
    pub fn borrow(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let arenas = self.central.arenas;
        let others = arenas.iter().filter(|&(id, _)| id != home);
        for (id, arena) in core::iter::once(arenas.get_or_first(home)).chain(others) {
            if arena.surpluses.iter().next().is_none() {
                continue;
            }
            self.with(id, IfHeld::Wait, |mixed| {
                mixed.take(arenas.pages, class, most, batch);
                if batch.len() < most
                    && let Some(lender) = self.find_lender(id, arena.surpluses.iter(), class)
                {
                    let mut left = SPANS_MIXED_PER_LOAN;
                    while left > 0 && batch.len() < most && self.mix_one(id, lender, mixed).is_some() {
                        mixed.take(arenas.pages, class, most, batch);
                        left -= 1;
                    }
                }
            });
            if !batch.is_empty() {
                return Some(Contents::Unknown);
            }
        }
        None
    }

    /// The list among `sets` with the most free bytes. The caller holds a lock, so busy lists are skipped.
    fn find_lender(
        &self,
        id: ArenaId,
        sets: impl Iterator<Item = SetId>,
        to: SizeClass,
    ) -> Option<SizeClass> {
        let spare = |set| match set {
            SetId::List(class) if class != to => self.central.with(id, class, IfHeld::Skip, |list| {
                (list.confirm_surplus() && list.span_to_mix().is_some()).then_some((list.free_bytes(), class))
            })?,
            _ => None,
        };
        sets.filter_map(spare).max().map(|(_, class)| class)
    }

    /// Moves one of a list's emptiest spans to the mixed ones.
    fn mix_one(&self, arena: ArenaId, class: SizeClass, mixed: &mut MixedSpans) -> Option<()> {
        let pages = self.central.arenas.pages;
        self.central.with(arena, class, IfHeld::Skip, |list| {
            let span = list.span_to_mix()?;
            pages.map().cover_granules(pages.os(), span.address());
            let (holes, returned) = (Holes::of(pages.map(), span)?, returned_in(pages.map(), span));
            list.remove(span);
            list.hollows.returned -= returned;
            // SAFETY: the span has just left its list, and both locks are held.
            unsafe { holes.mix(pages.map(), class) };
            mixed.hollows.returned += returned;
            mixed.add(class, span);
            Some(())
        })?
    }
}
