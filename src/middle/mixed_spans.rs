//! One arena's mixed spans, whose holes serve any class that is lent.

use core::ops::Range;

use super::hollows::{Hollows, SpanSet};
use super::tuning::MISSES_PER_LOAN;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::{CLASS_COUNT, PerClass, SizeClass};
use crate::metadata::span::{Purge, SpanRef, SpanState};
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;
use crate::system::memory::OS_PAGE;
use crate::system::message::corrupt;

/// Spans by their key. `filled` has a bit for each list that has any.
struct Shelves {
    filled: u128,
    lists: [SpanList; SizeClass::LARGEST_LENT.index() + 1],
}

/// Where a span is filed: whether it is purged, and its key. One with no hole is nowhere, and so is one that
/// is withheld.
type Place = Option<(bool, SizeClass)>;

#[inline]
fn place_of(span: SpanRef) -> Place {
    (span.class() != SizeClass::NONE && span.purge() != Purge::Withheld)
        .then_some((span.purge() == Purge::Purged, span.class()))
}

#[inline]
fn holes(map: &'static PageMap, span: SpanRef) -> Holes {
    Holes::of(map, span).unwrap_or_else(|| corrupt("a mixed span has no bits, at", span.address()))
}

/// `bytes` is the sum of the spans, and `free_bytes` what the `objects` that are out leave of it. A span
/// leaves when it is empty. All zeroes is empty.
pub struct MixedSpans {
    pub bytes: usize,
    pub free_bytes: usize,
    pub hollows: Hollows,
    /// Spans that have changed since they were purged, and those that have not.
    shelves: [Shelves; 2],
    pub objects: PerClass<usize>,
}

impl MixedSpans {
    pub const fn new() -> Self {
        Self {
            bytes: 0,
            free_bytes: 0,
            hollows: Hollows::new(),
            shelves: [const {
                Shelves { filled: 0, lists: [const { SpanList::new() }; SizeClass::LARGEST_LENT.index() + 1] }
            }; 2],
            objects: PerClass([0; CLASS_COUNT]),
        }
    }

    /// Moves a span from its old place to the one that fits it now.
    #[inline]
    fn refile(&mut self, span: SpanRef, from: Place, to: Place) {
        if from == to {
            return;
        }
        if let Some((purged, key)) = from {
            let shelves = &mut self.shelves[usize::from(purged)];
            shelves.lists[key.index()].remove(span);
            shelves.filled ^= u128::from(shelves.lists[key.index()].first().is_none()) << key.index();
        }
        if let Some((purged, key)) = to {
            let shelves = &mut self.shelves[usize::from(purged)];
            shelves.lists[key.index()].push(span);
            shelves.filled |= 1 << key.index();
        }
    }

    /// Files a span that has had objects back. An empty one leaves for `emptied`.
    #[inline]
    fn settle(&mut self, map: &PageMap, span: SpanRef, from: Place, emptied: &mut SpanList) {
        if span.live() > 0 || span.purge() == Purge::Withheld {
            return self.refile(span, from, place_of(span));
        }
        self.refile(span, from, None);
        self.bytes -= span.pages().bytes();
        self.free_bytes -= span.pages().bytes();
        self.hollows.note_emptied(map, span);
        span.set_arena(span.arena());
        span.set_state(SpanState::Held);
        emptied.push(span);
    }

    /// Adds a span of `class` that has just been mixed.
    pub fn add(&mut self, class: SizeClass, span: SpanRef) {
        self.bytes += span.pages().bytes();
        self.free_bytes += span.pages().bytes() - span.live() * class.size();
        self.objects[class] += span.live();
        self.refile(span, None, place_of(span));
    }

    /// The span with the lowest key that promises room for `class`, so that long holes stay for long objects.
    #[inline]
    fn choose(&self, class: SizeClass) -> Option<SpanRef> {
        let filled = (self.shelves[0].filled | self.shelves[1].filled) >> class.index();
        let key = class.index() + filled.trailing_zeros() as usize;
        self.shelves.iter().find_map(|shelves| shelves.lists.get(key)?.first())
    }

    /// Fills a batch up to `most` objects, as far as there are holes for them.
    pub fn take(&mut self, map: &'static PageMap, class: SizeClass, most: usize, batch: &mut Batch) {
        let (before, mut misses) = (batch.len(), 0);
        while batch.len() < most
            && misses < MISSES_PER_LOAN
            && let Some(span) = self.choose(class)
        {
            let (from, first) = (place_of(span), batch.len());
            holes(map, span).take(class, most, batch);
            self.refile(span, from, place_of(span));
            self.hollows.note_taken(map, span, class, &batch[first..]);
            misses += usize::from(batch.len() == first);
        }
        self.objects[class] += batch.len() - before;
        self.free_bytes -= (batch.len() - before) * class.size();
    }

    /// Takes back an object that the page map puts in one of these spans. If that empties the span, it moves
    /// to `emptied`.
    ///
    /// # Safety
    /// The caller gives the object up.
    #[inline]
    pub unsafe fn put(
        &mut self,
        map: &'static PageMap,
        class: SizeClass,
        span: SpanRef,
        object: Object,
        emptied: &mut SpanList,
    ) {
        let from = place_of(span);
        holes(map, span).put(class, object);
        span.note_changed();
        self.objects[class] -= 1;
        self.free_bytes += class.size();
        self.settle(map, span, from, emptied);
    }
}

impl SpanSet for MixedSpans {
    fn hollows(&mut self) -> &mut Hollows {
        &mut self.hollows
    }

    fn unpurged(&self) -> Option<&SpanList> {
        let key = SizeClass::numbered(self.shelves[0].filled.checked_ilog2()? as usize);
        (key.size() >= OS_PAGE).then(|| &self.shelves[0].lists[key.index()])
    }

    fn free_bytes_in(&self, map: &'static PageMap, span: SpanRef) -> usize {
        span.pages().bytes() - holes(map, span).bits().used_bytes()
    }

    fn is_empty(&self, map: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool {
        holes(map, span).bits().is_free(bytes)
    }

    fn restate(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge, emptied: &mut SpanList) {
        let from = place_of(span);
        span.set_purge(purge);
        self.settle(map, span, from, emptied);
    }
}
