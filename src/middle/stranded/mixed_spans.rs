//! One arena's mixed spans, whose holes serve any class of up to 16 KiB.

use core::ops::Range;

use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::{PerClass, SizeClass};
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;
use crate::middle::hollows::Hollows;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::SpanSet;
use crate::middle::tuning::MISSES_PER_LOAN;
use crate::system::lock_order::rank;
use crate::system::memory::SMALLEST_PAGE;
use crate::system::message::corrupt;

/// Spans by their *key*: the largest class that may fit in one of their holes.
struct Shelves {
    /// A bit for each list that has spans.
    filled: u128,
    lists: [SpanList; SizeClass::LARGEST_LENT.index() + 1],
}

/// Where a span is filed: whether it is purged, and its key. One that is full or withheld is nowhere.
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

/// `bytes` is the sum of the spans, and equals `free_bytes` plus the `objects` that are out. All zeroes is empty.
pub struct MixedSpans {
    pub bytes: usize,
    pub free_bytes: usize,
    /// Spans that have all their objects back. The holder of the lock frees them after it lets go.
    pub emptied: SpanList,
    pub hollows: Hollows,
    /// The spans that have changed since they were purged, and then the others.
    shelves: [Shelves; 2],
    pub objects: PerClass<usize>,
}

rank!(MixedSpans, Middle);

impl MixedSpans {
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

    /// Files a span that has had objects back. An empty one moves to `emptied`.
    #[inline]
    fn settle(&mut self, map: &PageMap, span: SpanRef, from: Place) {
        if span.live() > 0 || span.purge() == Purge::Withheld {
            return self.refile(span, from, place_of(span));
        }
        self.refile(span, from, None);
        self.bytes -= span.pages().bytes();
        self.free_bytes -= span.pages().bytes();
        self.hollows.let_go(map, span);
        self.emptied.push(span);
    }

    /// Adds a span of `class` that has just been mixed.
    pub fn add(&mut self, class: SizeClass, span: SpanRef) {
        self.bytes += span.pages().bytes();
        self.free_bytes += span.pages().bytes() - span.live() * class.size();
        self.objects[class] += span.live();
        self.refile(span, None, place_of(span));
    }

    /// The span with the lowest key that may fit `class`, so that long holes are left for long objects.
    #[inline]
    fn choose(&self, class: SizeClass) -> Option<SpanRef> {
        let filled = (self.shelves[0].filled | self.shelves[1].filled) >> class.index();
        let key = class.index() + filled.trailing_zeros() as usize;
        self.shelves.iter().find_map(|shelves| shelves.lists.get(key)?.first())
    }

    /// Fills a batch up to `most` objects, as far as there are holes for them.
    pub fn take(&mut self, pages: &impl PageSource, class: SizeClass, most: usize, batch: &mut Batch) {
        let (before, mut misses) = (batch.len(), 0);
        while batch.len() < most
            && misses < MISSES_PER_LOAN
            && let Some(span) = self.choose(class)
        {
            let (from, taken) = (place_of(span), batch.len());
            if !self.hollows.unpurge(pages, span) {
                break;
            }
            holes(pages.map(), span).take(class, most, batch);
            self.refile(span, from, place_of(span));
            misses += usize::from(batch.len() == taken);
        }
        self.objects[class] += batch.len() - before;
        self.free_bytes -= (batch.len() - before) * class.size();
    }
}

impl SpanSet for MixedSpans {
    fn hollows(&mut self) -> &mut Hollows {
        &mut self.hollows
    }

    fn free_bytes(&self) -> usize {
        self.free_bytes
    }

    fn free_bytes_in(&self, map: &'static PageMap, span: SpanRef) -> usize {
        span.pages().bytes() - holes(map, span).bits().used_bytes()
    }

    fn unpurged(&self) -> Option<&SpanList> {
        let key = SizeClass::numbered(self.shelves[0].filled.checked_ilog2()? as usize);
        (key.size() >= SMALLEST_PAGE).then(|| &self.shelves[0].lists[key.index()])
    }

    fn is_empty(&self, map: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool {
        holes(map, span).bits().is_free(bytes)
    }

    fn set_purge(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge) {
        let from = place_of(span);
        span.set_purge(purge);
        self.settle(map, span, from);
    }

    fn confirm_surplus(&mut self) -> bool {
        self.bytes > 0
    }

    #[inline]
    unsafe fn put(
        &mut self,
        map: &'static PageMap,
        class: SizeClass,
        span: SpanRef,
        objects: &[Object],
    ) -> usize {
        let from = place_of(span);
        let count = holes(map, span).put(class, objects);
        span.note_changed();
        self.objects[class] -= count;
        self.free_bytes += count * class.size();
        self.settle(map, span, from);
        count
    }
}
