//! The spans of one class and one arena that have both free and live objects.

use core::ops::Range;

use super::Contents;
use super::hollows::{Hollows, SpanSet};
use super::tuning::{BYTES_TO_OFFER, LARGEST_SPACED, SPANS_SAMPLED};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{Purge, SpanRef, SpanState};
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;

/// Spans are over a half, a quarter or an eighth full, or less. Each grade has a bin for those that have changed
/// since they were purged, and then one for the others.
const GRADES: usize = 4;
const BINS_PER_GRADE: usize = 2;

/// `free_objects` is the sum over the spans. One that is full or withheld is in no bin, and an empty one has
/// left. All zeroes is empty.
#[repr(C)]
pub struct PartialSpans {
    pub free_objects: usize,
    /// Where the span that last filled up ends.
    last_end: PageId,
    /// The spans, full ones included.
    pub count: u32,
    /// A bit for each bin that has spans.
    filled: u8,
    /// Whether other arenas have been told to take from here.
    offered: bool,
    /// Its arena was idle, and has not taken from here since.
    pub is_idle: bool,
    /// A copy of its bit among the arena's surpluses.
    pub had_surplus: bool,
    /// The fullest first.
    bins: [SpanList; GRADES * BINS_PER_GRADE],
    pub hollows: Hollows,
    /// The span that relocation was last filling. It may have left since.
    filling: Option<SpanRef>,
}

#[inline]
fn grade_of(class: SizeClass, live: usize) -> usize {
    (1..GRADES).filter(|shift| live << shift <= class.span_objects()).count()
}

/// Whether a span that falls from `was_live` to `live` objects surely keeps its grade, was not full and is not
/// empty. Each of a scattered batch's objects asks this.
#[inline]
fn is_same_grade(class: SizeClass, was_live: usize, live: usize) -> bool {
    let objects = class.span_objects();
    let limits = [objects - 1, objects >> 1, objects >> 2, objects >> 3, 0];
    limits.into_iter().fold(true, |is_same, limit| is_same & (limit.wrapping_sub(live) >= was_live - live))
}

#[inline]
fn bin_of(class: SizeClass, span: SpanRef) -> Option<usize> {
    bin_for(class, span.live(), span.purge())
}

#[inline]
fn bin_for(class: SizeClass, live: usize, purge: Purge) -> Option<usize> {
    (0 < live && live < class.span_objects() && purge != Purge::Withheld)
        .then(|| grade_of(class, live) * BINS_PER_GRADE + usize::from(purge == Purge::Purged))
}

impl PartialSpans {
    pub const fn new() -> Self {
        Self {
            free_objects: 0,
            last_end: PageId(0),
            count: 0,
            filled: 0,
            offered: false,
            is_idle: false,
            had_surplus: false,
            bins: [const { SpanList::new() }; GRADES * BINS_PER_GRADE],
            hollows: Hollows::new(),
            filling: None,
        }
    }

    /// Whether the counts agree with the bins, as far as that shows without a walk through the spans.
    pub fn is_consistent(&self, class: SizeClass) -> bool {
        let is_marked =
            |(index, bin): (usize, &SpanList)| bin.first().is_some() == (self.filled >> index & 1 != 0);
        self.bins.iter().enumerate().all(is_marked)
            && (self.filled.count_ones() as usize..=self.count as usize * class.span_objects())
                .contains(&self.free_objects)
    }

    /// Decides anew whether other arenas should take from here. True if that has changed.
    #[inline]
    pub fn review_offer(&mut self, class: SizeClass) -> bool {
        let threshold = match (self.is_idle, self.offered) {
            (true, _) => 1,
            (_, true) => BYTES_TO_OFFER / 4,
            (_, false) => BYTES_TO_OFFER,
        };
        let offered = self.free_objects * class.size() >= threshold;
        core::mem::replace(&mut self.offered, offered) != offered
    }

    /// Whether it has plenty of free objects, and spans that are at most half full.
    #[inline]
    pub fn has_surplus(&self, class: SizeClass) -> bool {
        self.filled >> BINS_PER_GRADE != 0 && self.free_objects * class.size() >= BYTES_TO_OFFER
    }

    #[inline]
    fn refile(&mut self, span: SpanRef, from: Option<usize>, to: Option<usize>) {
        if from == to {
            return;
        }
        if let Some(bin) = from {
            self.bins[bin].remove(span);
            self.filled ^= u8::from(self.bins[bin].first().is_none()) << bin;
        }
        if let Some(bin) = to {
            self.bins[bin].push(span);
            self.filled |= 1 << bin;
        }
    }

    /// Files a span that has had objects back. An empty one leaves for `emptied`.
    #[inline]
    fn settle(
        &mut self,
        map: &PageMap,
        class: SizeClass,
        span: SpanRef,
        from: Option<usize>,
        emptied: &mut SpanList,
    ) {
        self.refile(span, from, bin_of(class, span));
        if span.live() == 0 && span.purge() != Purge::Withheld {
            self.count -= 1;
            self.free_objects -= class.span_objects();
            self.hollows.note_emptied(map, span);
            span.set_arena(span.arena());
            span.set_state(SpanState::Held);
            emptied.push(span);
        }
    }

    /// Fills a batch up to `most` objects from one of the list's spans, as far as that goes.
    #[inline]
    pub fn take_from(
        &mut self,
        map: &PageMap,
        class: SizeClass,
        span: SpanRef,
        most: usize,
        batch: &mut Batch,
    ) -> Contents {
        let (from, first) = (bin_of(class, span), batch.len());
        // SAFETY: the span is this list's, and `&mut self` shows that its lock is held.
        let zero = unsafe { span.take_objects(class, most - first, batch) };
        self.refile(span, from, bin_of(class, span));
        self.free_objects -= batch.len() - first;
        self.hollows.note_taken(map, span, class, &batch[first..]);
        if span.live() == class.span_objects() {
            self.last_end = span.range().end();
        }
        if zero { Contents::Zero } else { Contents::Unknown }
    }

    #[inline]
    fn fullest(&self) -> Option<SpanRef> {
        self.bins.get(self.filled.trailing_zeros() as usize)?.first()
    }

    /// The span to take from: one of the fullest, so that others empty. The one that goes on in address
    /// order comes first if it is nearly as full.
    #[inline]
    fn choose(&self, map: &PageMap, arena: ArenaId, class: SizeClass) -> Option<SpanRef> {
        let (span, grade) = (self.fullest()?, self.filled.trailing_zeros() as usize / BINS_PER_GRADE);
        // The entry may be stale, but a span with this mark changes only under this list's lock.
        let next = class.is_ordered().then(|| map.span_at(self.last_end)).flatten().filter(|next| {
            next.is_in_list(arena, class)
                && bin_of(class, next).is_some_and(|bin| bin / BINS_PER_GRADE <= grade + 1)
        });
        next.or(Some(span))
    }

    /// Fills a batch up to `most` objects. This is the list of that arena and class.
    #[inline]
    pub fn take(
        &mut self,
        map: &PageMap,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Contents {
        let mut contents = Contents::Zero;
        while batch.len() < most
            && let Some(span) = self.choose(map, arena, class)
        {
            if self.take_from(map, class, span, most, batch) == Contents::Unknown {
                contents = Contents::Unknown;
            }
        }
        contents
    }

    /// Adds a span that was just cut for this list, and fills an empty batch from it.
    #[inline]
    pub fn take_from_new(
        &mut self,
        map: &PageMap,
        class: SizeClass,
        span: SpanRef,
        most: usize,
        batch: &mut Batch,
    ) -> Contents {
        span.set_in_list(class);
        // A program makes its workers' states one after another, while such objects are still few, and
        // each is then written from another CPU for good.
        if self.count == 0 && class.size() <= LARGEST_SPACED {
            span.set_spaced();
        }
        self.count += 1;
        self.free_objects += class.span_objects();
        self.take_from(map, class, span, most, batch)
    }

    /// Takes back the leading objects that lie in `span`, and says how many. If that empties the
    /// span, it moves to `emptied`.
    ///
    /// # Safety
    /// The caller gives the objects up, and the span is this list's.
    #[inline]
    pub unsafe fn put(
        &mut self,
        map: &PageMap,
        class: SizeClass,
        span: SpanRef,
        objects: &[Object],
        emptied: &mut SpanList,
    ) -> usize {
        let was_live = span.live();
        // SAFETY: as the caller promises, and `&mut self` shows that the lock is held.
        let count = unsafe { span.put_objects(class, objects) };
        self.free_objects += count;
        if !is_same_grade(class, was_live, was_live - count) || span.purge() == Purge::Purged {
            let from = bin_for(class, was_live, span.purge());
            span.note_changed();
            self.settle(map, class, span, from, emptied);
        }
        count
    }

    /// One of the emptiest spans, if it has a surplus.
    pub fn span_to_mix(&self, class: SizeClass) -> Option<SpanRef> {
        let grades = self.bins[BINS_PER_GRADE..].chunks(BINS_PER_GRADE).rev();
        // Few spans are unsuitable, unless all of the class are.
        let mut emptiest = grades.flatten().flat_map(SpanList::iter).take(SPANS_SAMPLED);
        emptiest.find(|span| Holes::suit(span)).filter(|_| self.has_surplus(class))
    }

    /// Lets that span go, with the objects that it has out.
    pub fn give_up(&mut self, class: SizeClass, span: SpanRef) {
        self.refile(span, bin_of(class, span), None);
        self.count -= 1;
        self.free_objects -= class.span_objects() - span.live();
    }

    /// The span that an object at `address` should move to, if `span` is this list's and has one there. That
    /// takes a span at most three quarters full, and enough free objects to empty one. Bins are not sorted, so
    /// a span that is the fullest one known is filled next.
    pub fn better_span(
        &mut self,
        arena: ArenaId,
        class: SizeClass,
        span: SpanRef,
        address: usize,
    ) -> Option<SpanRef> {
        let is_object = |offset| offset < class.span_objects() * class.size() && offset % class.size() == 0;
        let is_sparse = span.is_in_list(arena, class)
            && is_object(address.wrapping_sub(span.address()))
            && 4 * span.live() <= 3 * class.span_objects()
            && self.free_objects >= class.span_objects();
        if !is_sparse {
            return None;
        }
        // A span with this mark changes only under this list's lock.
        let has_room = |other: &SpanRef| other.is_in_list(arena, class) && bin_of(class, other).is_some();
        let known = [Some(span), self.fullest(), self.filling].into_iter().flatten();
        self.filling = known.filter(has_room).max_by_key(|other| other.live());
        self.filling.filter(|other| !other.is(span) && other.live() >= span.live())
    }
}

impl SpanSet for PartialSpans {
    fn hollows(&mut self) -> &mut Hollows {
        &mut self.hollows
    }

    fn unpurged(&self) -> Option<&SpanList> {
        self.bins.iter().step_by(BINS_PER_GRADE).rfind(|bin| bin.first().is_some())
    }

    fn free_bytes_in(&self, _: &'static PageMap, span: SpanRef) -> usize {
        span.pages().bytes() - span.live() * span.class().size()
    }

    fn is_empty(&self, _: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool {
        // SAFETY: the span is this list's, and `&self` shows that its lock is held.
        unsafe { span.is_empty_in(span.class(), bytes) }
    }

    fn restate(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge, emptied: &mut SpanList) {
        let from = bin_of(span.class(), span);
        span.set_purge(purge);
        self.settle(map, span.class(), span, from, emptied);
    }
}
