//! The spans of one class and one arena that have both free and live objects.

use super::Contents;
use super::tuning::{BYTES_TO_OFFER, LARGEST_SPACED};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{SpanRef, SpanState};
use crate::metadata::span_list::SpanList;

const BINS: usize = 4;

/// `free_objects` is the sum over the bins' spans. A full span is in no bin, and an empty one has
/// left. All zeroes is empty.
pub struct PartialSpans {
    /// By the share of their objects that is live, fullest first.
    bins: [SpanList; BINS],
    /// The spans, full ones included.
    pub count: u32,
    /// Whether other arenas have been told to take from here.
    offered: bool,
    /// Its arena was idle, and has not taken from here since.
    pub is_idle: bool,
    pub free_objects: usize,
    /// Where the span that last filled up ends.
    last_end: PageId,
}

/// The bin for a span with `live` objects out. It changes only with the highest bit of that number,
/// or when the span fills.
#[inline]
fn bin_of(class: SizeClass, live: usize) -> Option<usize> {
    let objects = class.span_objects();
    (0 < live && live < objects).then(|| ((objects - 1).ilog2() - live.ilog2()).min(BINS as u32 - 1) as usize)
}

/// Whether a span that is not full stays in its bin when its live objects fall from `before` to `after`.
#[inline]
fn same_bin(before: usize, after: usize) -> bool {
    before ^ after < after
}

impl PartialSpans {
    pub const fn new() -> Self {
        Self {
            bins: [const { SpanList::new() }; BINS],
            count: 0,
            offered: false,
            is_idle: false,
            free_objects: 0,
            last_end: PageId(0),
        }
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

    /// Moves a span to the bin that fits it, now that it no longer has `was_live` objects out.
    #[inline]
    fn refile(&mut self, class: SizeClass, span: SpanRef, was_live: usize) {
        let (from, to) = (bin_of(class, was_live), bin_of(class, span.live()));
        if from != to {
            from.inspect(|&bin| self.bins[bin].remove(span));
            to.inspect(|&bin| self.bins[bin].push(span));
        }
        self.free_objects = self.free_objects + was_live - span.live();
    }

    #[inline]
    fn take_from(&mut self, class: SizeClass, span: SpanRef, most: usize, batch: &mut Batch) -> Contents {
        let was_live = span.live();
        // SAFETY: the span is this list's, and `&mut self` shows that its lock is held.
        let zero = unsafe { span.take_objects(class, most - batch.len(), batch) };
        self.refile(class, span, was_live);
        if span.live() == class.span_objects() {
            self.last_end = span.range().end();
        }
        if zero { Contents::Zero } else { Contents::Unknown }
    }

    /// The span to take from: one of the fullest, so that others empty. The one that goes on in address
    /// order comes first if it is nearly as full.
    #[inline]
    fn choose(&self, map: &PageMap, arena: ArenaId, class: SizeClass) -> Option<SpanRef> {
        let (fullest, span) =
            self.bins.iter().enumerate().find_map(|(bin, list)| Some((bin, list.first()?)))?;
        // The entry may be stale, but a span with this mark changes only under this list's lock.
        let next = class.is_ordered().then(|| map.span_at(self.last_end)).flatten().filter(|next| {
            next.is_in_list(arena, class) && bin_of(class, next.live()).is_some_and(|bin| bin <= fullest + 1)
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
            if self.take_from(class, span, most, batch) == Contents::Unknown {
                contents = Contents::Unknown;
            }
        }
        contents
    }

    /// Adds a span that was just cut for this list, and fills an empty batch from it.
    #[inline]
    pub fn take_from_new(
        &mut self,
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
        self.take_from(class, span, most, batch)
    }

    /// Takes back the leading objects that lie in `span`, and says how many. If that empties the
    /// span, it moves to `emptied`.
    ///
    /// # Safety
    /// The caller gives the objects up. The page map led from the first to the span, whose arena is
    /// this list's.
    #[inline]
    pub unsafe fn put(
        &mut self,
        class: SizeClass,
        span: SpanRef,
        objects: &[Object],
        emptied: &mut SpanList,
    ) -> usize {
        let was_live = span.live();
        // SAFETY: as the caller promises, and `&mut self` shows that the lock is held.
        let count = unsafe { span.put_objects(class, objects) };
        let live = span.live();
        if same_bin(was_live, live) && was_live < class.span_objects() {
            self.free_objects += count;
            return count;
        }
        self.refile(class, span, was_live);
        if live == 0 {
            self.count -= 1;
            self.free_objects -= class.span_objects();
            span.set_arena(span.arena());
            span.set_state(SpanState::Held);
            emptied.push(span);
        }
        count
    }
}
