//! One central free list: the spans of one class in one arena, filed by how full they are.

use core::ops::Range;

use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_holes::Holes;
use crate::metadata::span_list::SpanList;
use crate::middle::hollows::Hollows;
use crate::middle::object_source::Contents;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::SpanSet;
use crate::middle::tuning::{BYTES_TO_OFFER, LARGEST_SPACED, SPANS_SAMPLED};
use crate::system::lock_order::rank;

/// A span's *grade* is 0 if it is over half full, 1 if over a quarter, 2 if over an eighth, and otherwise 3.
/// Each grade has two bins: the spans that have changed since they were purged, and then the others.
const GRADES: usize = 4;
const BINS_PER_GRADE: usize = 2;

/// A span that is full or withheld is in no bin, and an empty one has left. All zeroes is empty.
#[repr(C)]
pub struct PartialSpans {
    /// The free objects of all spans, times their size.
    free_bytes: usize,
    /// The end of the span that last filled up.
    last_end: PageId,
    /// The spans, full ones included.
    pub count: u32,
    /// A bit for each bin that has spans.
    filled: u8,
    /// Copies of the list's bits among the offers and the surpluses.
    offered: bool,
    pub had_surplus: bool,
    /// The arena was idle, and has not taken from this list since.
    pub is_idle: bool,
    /// Spans that have all their objects back. The holder of the lock frees them after it lets go.
    pub emptied: SpanList,
    bins: [SpanList; GRADES * BINS_PER_GRADE],
    pub hollows: Hollows,
    /// The span that relocation was last filling. It may have left since.
    filling: Option<SpanRef>,
}

rank!(PartialSpans, Middle);

#[inline]
fn bin_for(class: SizeClass, live: usize, purge: Purge) -> Option<usize> {
    let grade = (1..GRADES).filter(|shift| live << shift <= class.span_objects()).count();
    (0 < live && live < class.span_objects() && purge != Purge::Withheld)
        .then(|| grade * BINS_PER_GRADE + usize::from(purge == Purge::Purged))
}

#[inline]
fn bin_of(span: SpanRef) -> Option<usize> {
    bin_for(span.class(), span.live(), span.purge())
}

/// Whether a span that falls from `was_live` to `live` objects keeps its grade, was not full and is not empty.
/// It has no branches, since a scattered batch asks it for each object.
#[inline]
fn is_same_grade(class: SizeClass, was_live: usize, live: usize) -> bool {
    let objects = class.span_objects();
    let limits = [objects - 1, objects >> 1, objects >> 2, objects >> 3, 0];
    limits.into_iter().fold(true, |is_same, limit| is_same & (limit.wrapping_sub(live) >= was_live - live))
}

impl PartialSpans {
    /// Whether the counts agree with the bins, as far as that shows without a walk through the spans.
    pub fn is_consistent(&self, class: SizeClass) -> bool {
        let possible = self.filled.count_ones() as usize..=self.count as usize * class.span_objects();
        (0..self.bins.len()).all(|bin| self.bins[bin].first().is_some() == (self.filled >> bin & 1 != 0))
            && possible.contains(&(self.free_bytes / class.size()))
    }

    /// Decides whether the list offers its objects to other arenas. True if that has changed.
    #[inline]
    pub fn review_offer(&mut self) -> bool {
        let threshold = match (self.is_idle, self.offered) {
            (true, _) => 1,
            (_, true) => BYTES_TO_OFFER / 4,
            (_, false) => BYTES_TO_OFFER,
        };
        let offered = self.free_bytes >= threshold;
        core::mem::replace(&mut self.offered, offered) != offered
    }

    /// Whether it has plenty of free objects, and a span that is at most half full.
    #[inline]
    fn has_surplus(&self) -> bool {
        self.filled >> BINS_PER_GRADE != 0 && self.free_bytes >= BYTES_TO_OFFER
    }

    /// Whether the list should have its bit among the surpluses. Its hollows are tracked only while it has.
    #[inline]
    pub fn review_surplus(&mut self) -> bool {
        if self.had_surplus {
            self.hollows.note_free(self.free_bytes);
        } else {
            self.had_surplus = self.has_surplus();
        }
        self.had_surplus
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

    /// Files a span that has had objects back. An empty one moves to `emptied`.
    #[inline]
    fn settle(&mut self, map: &PageMap, span: SpanRef, from: Option<usize>) {
        if span.live() > 0 || span.purge() == Purge::Withheld {
            self.refile(span, from, bin_of(span));
        } else {
            self.remove_from(from, span);
            self.hollows.let_go(map, span);
            self.emptied.push(span);
        }
    }

    /// Adds a span that has just been cut. The caller takes an object from it at once.
    #[inline]
    pub fn add(&mut self, span: SpanRef) {
        let class = span.class();
        span.set_in_list(class);
        // The first objects of a class are often the states of workers, each written from another CPU.
        if self.count == 0 && class.size() <= LARGEST_SPACED {
            span.set_spaced();
        }
        self.count += 1;
        self.free_bytes += class.span_objects() * class.size();
    }

    #[inline]
    fn remove_from(&mut self, bin: Option<usize>, span: SpanRef) {
        self.refile(span, bin, None);
        self.count -= 1;
        self.free_bytes -= (span.class().span_objects() - span.live()) * span.class().size();
    }

    /// Lets a span go, with the objects that it has out.
    pub fn remove(&mut self, span: SpanRef) {
        self.remove_from(bin_of(span), span);
    }

    /// Fills a batch up to `most` objects from one of the list's spans, as far as that goes and the hard limit allows.
    #[inline]
    pub fn take_from(
        &mut self,
        pages: &impl PageSource,
        span: SpanRef,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let (class, from, before) = (span.class(), bin_of(span), batch.len());
        if !self.hollows.unpurge(pages, span) {
            return None;
        }
        // SAFETY: the span is this list's, and `&mut self` shows that its lock is held.
        let is_zero = unsafe { span.take_objects(class, most - before, batch) };
        self.refile(span, from, bin_of(span));
        self.free_bytes -= (batch.len() - before) * class.size();
        if span.live() == class.span_objects() {
            self.last_end = span.range().end();
        }
        Some(if is_zero { Contents::Zero } else { Contents::Unknown })
    }

    #[inline]
    fn fullest(&self) -> Option<SpanRef> {
        self.bins.get(self.filled.trailing_zeros() as usize)?.first()
    }

    /// The span to take from: one of the fullest, so that the others empty. The span that follows the last one
    /// in memory comes first, if it is at most one grade emptier.
    #[inline]
    fn choose(&self, map: &PageMap, arena: ArenaId, class: SizeClass) -> Option<SpanRef> {
        let (fullest, grade) = (self.fullest()?, self.filled.trailing_zeros() as usize / BINS_PER_GRADE);
        // The entry may be stale, but a span with this mark changes only under this list's lock.
        if class.is_ordered()
            && let Some(next) = map.span_at(self.last_end)
            && next.is_in_list(arena, class)
            && bin_of(next).is_some_and(|bin| bin / BINS_PER_GRADE <= grade + 1)
        {
            return Some(next);
        }
        Some(fullest)
    }

    /// Fills an empty batch with up to `most` objects, if the list has any. It is that arena's and that class's.
    #[inline]
    pub fn take(
        &mut self,
        pages: &impl PageSource,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) -> Option<Contents> {
        let mut all = None;
        while batch.len() < most
            && let Some(span) = self.choose(pages.map(), arena, class)
            && let Some(contents) = self.take_from(pages, span, most, batch)
        {
            if all != Some(Contents::Unknown) {
                all = Some(contents);
            }
        }
        all
    }

    /// One of the emptiest spans, if the list has a surplus.
    pub fn span_to_mix(&self) -> Option<SpanRef> {
        let grades = self.bins[BINS_PER_GRADE..].chunks(BINS_PER_GRADE).rev();
        // Few spans are unsuitable, unless all of the class are.
        let mut emptiest = grades.flatten().flat_map(SpanList::iter).take(SPANS_SAMPLED);
        emptiest.find(|span| Holes::suit(span)).filter(|_| self.has_surplus())
    }

    /// The span that an object at `address` in `span` should move to. It should move if its span is in this list
    /// and at most three quarters full, and the list has a span's worth of free objects. Bins are not sorted, so
    /// the target is the fullest of three: this span, the first of the fullest bin, and the last target.
    pub fn better_span(
        &mut self,
        arena: ArenaId,
        class: SizeClass,
        span: SpanRef,
        address: usize,
    ) -> Option<SpanRef> {
        let (offset, bytes) =
            (address.wrapping_sub(span.first_object(class)), class.span_objects() * class.size());
        let is_object = span.is_in_list(arena, class) && offset < bytes && offset % class.size() == 0;
        if !is_object || 4 * span.live() > 3 * class.span_objects() || self.free_bytes < bytes {
            return None;
        }
        // A span with this mark changes only under this list's lock.
        let has_room = |other: &SpanRef| other.is_in_list(arena, class) && bin_of(other).is_some();
        let known = [Some(span), self.fullest(), self.filling].into_iter().flatten();
        self.filling = known.filter(has_room).max_by_key(|other| other.live());
        self.filling.filter(|other| !other.is(span) && other.live() >= span.live())
    }
}

impl SpanSet for PartialSpans {
    fn hollows(&mut self) -> &mut Hollows {
        &mut self.hollows
    }

    fn free_bytes(&self) -> usize {
        self.free_bytes
    }

    fn free_bytes_in(&self, _: &'static PageMap, span: SpanRef) -> usize {
        span.pages().bytes() - span.live() * span.class().size()
    }

    fn unpurged(&self) -> Option<&SpanList> {
        self.bins.iter().step_by(BINS_PER_GRADE).rfind(|bin| bin.first().is_some())
    }

    fn is_empty(&self, _: &'static PageMap, span: SpanRef, bytes: Range<usize>) -> bool {
        // SAFETY: the span is this list's, and `&self` shows that its lock is held.
        unsafe { span.is_empty_in(span.class(), bytes) }
    }

    fn set_purge(&mut self, map: &'static PageMap, span: SpanRef, purge: Purge) {
        let from = bin_of(span);
        span.set_purge(purge);
        self.settle(map, span, from);
    }

    fn confirm_surplus(&mut self) -> bool {
        if !self.has_surplus() && core::mem::take(&mut self.had_surplus) {
            self.hollows.note_free(0);
        }
        self.had_surplus
    }

    #[inline]
    unsafe fn put(
        &mut self,
        map: &'static PageMap,
        class: SizeClass,
        span: SpanRef,
        objects: &[Object],
    ) -> usize {
        let was_live = span.live();
        // SAFETY: as the caller promises, and `&mut self` shows that the lock is held.
        let count = unsafe { span.put_objects(class, objects) };
        self.free_bytes += count * class.size();
        if !is_same_grade(class, was_live, was_live - count) || span.purge() == Purge::Purged {
            let from = bin_for(class, was_live, span.purge());
            span.note_changed();
            self.settle(map, span, from);
        }
        count
    }
}
