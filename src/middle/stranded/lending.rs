//! Lending the holes of sparse spans to other classes.
//!
//! A class that borrows takes holes from the *mixed* spans. If those have no room, it mixes one of the emptiest
//! spans of the list with the largest surplus. A mixed span stays in its arena, and leaves when it is empty.
//!
//! Objects in holes are slower, so an arena starts to lend only when the heap would otherwise grow. While it then
//! has mixed spans, holes come before free pages. Otherwise small survivors would pin each free page in turn, and
//! the heap would grow again for every job whose blocks fit no hole.

use super::mixed_spans::MixedSpans;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Batch;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;
use crate::middle::central::CentralLists;
use crate::middle::hollows::returned_in;
use crate::middle::object_source::Contents;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::{IfHeld, SetId, SpanSet, Surpluses};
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
        let mut mixed = if_held.lock(&arena.mixed)?;
        let had_spans = mixed.bytes > 0;
        let result = work(&mut mixed);
        debug_assert!(mixed.hollows.returned <= mixed.free_bytes && mixed.free_bytes <= mixed.bytes);
        let MixedSpans { hollows, free_bytes, .. } = &mut *mixed;
        hollows.note_free(*free_bytes);
        if had_spans != (mixed.bytes > 0) {
            self.central.arenas.note_surplus(arena, SetId::Mixed, !had_spans);
        }
        if mixed.emptied.first().is_some() {
            let emptied = core::mem::replace(&mut mixed.emptied, SpanList::new());
            drop(mixed);
            // SAFETY: all their objects are back.
            unsafe { self.central.free_spans(id, emptied) };
        }
        Some(result)
    }

    /// Fills an empty batch with up to `most` objects from the holes of one arena.
    #[inline(never)]
    pub fn borrow_in(
        &self,
        id: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let (pages, surpluses) = (self.central.arenas.pages, &self.central.arenas.get(id)?.surpluses);
        surpluses.iter().next()?;
        self.with(id, IfHeld::Wait, |mixed| {
            mixed.take(pages, class, most, batch);
            if batch.len() < most
                && let Some(lender) = self.find_lender(id, surpluses, class)
            {
                let mut left = SPANS_MIXED_PER_LOAN;
                while left > 0 && batch.len() < most && self.mix_one(id, lender, mixed).is_some() {
                    mixed.take(pages, class, most, batch);
                    left -= 1;
                }
            }
        });
        (!batch.is_empty()).then_some(Contents::Unknown)
    }

    /// The same from any arena, `home` first.
    pub fn borrow(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let (mut ids, mut id) = (self.central.arenas.iter().map(|(id, _)| id), home);
        while self.borrow_in(id, class, most, batch).is_none() {
            id = ids.find(|&id| id != home)?;
        }
        Some(Contents::Unknown)
    }

    /// The list among `sets` with the most free bytes. The caller holds a lock, so busy lists are skipped.
    #[inline(never)] // A batch is on the stack, so this frame and the next must not add up.
    fn find_lender(&self, id: ArenaId, sets: &Surpluses, to: SizeClass) -> Option<SizeClass> {
        let mut best = None;
        for set in sets.iter() {
            if let SetId::List(class) = set
                && class != to
            {
                self.central.with(id, class, IfHeld::Skip, |list| {
                    if list.confirm_surplus() && list.span_to_mix().is_some() {
                        best = best.max(Some((list.free_bytes(), class)));
                    }
                });
            }
        }
        best.map(|(_, class)| class)
    }

    /// Moves one of a list's emptiest spans to the mixed ones.
    #[inline(never)]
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
