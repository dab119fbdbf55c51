//! The central free lists: one for each class and each arena.
//!
//! A span belongs to the arena that cut it until it is empty, and its objects go back to that
//! arena's list. An arena with none free takes from one that has plenty, or is idle, before it cuts
//! a new span.

use core::sync::atomic::{AtomicU64, Ordering};

use super::partial_spans::PartialSpans;
use super::{Contents, Middle};
use crate::back::request::{Filling, Request};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::size_class::{CLASS_COUNT, MAX_BATCH, PerClass, SizeClass};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Guard, Lock};
use crate::system::memory::Os;
use crate::system::message::corrupt;

const ARENAS_PER_WORD: usize = u64::BITS as usize;

/// A bit for each list that offers its objects, changed under that list's lock. Only a hint.
pub struct Offers([PerClass<AtomicU64>; ArenaId::COUNT / ARENAS_PER_WORD]);

impl Offers {
    pub const fn new() -> Self {
        Self(
            [const { PerClass([const { AtomicU64::new(0) }; CLASS_COUNT]) };
                ArenaId::COUNT / ARENAS_PER_WORD],
        )
    }

    fn flip(&self, arena: ArenaId, class: SizeClass) {
        let (word, bit) = (arena.index() / ARENAS_PER_WORD, arena.index() % ARENAS_PER_WORD);
        self.0[word][class].fetch_xor(1 << bit, Ordering::Relaxed);
    }

    /// The arenas that offer a class, among about the first `bound`.
    #[inline]
    fn arenas(&self, class: SizeClass, bound: usize) -> impl Iterator<Item = ArenaId> {
        self.0.iter().take(bound / ARENAS_PER_WORD + 1).enumerate().flat_map(move |(word, classes)| {
            let bits = Some(classes[class].load(Ordering::Relaxed)).filter(|&bits| bits != 0);
            core::iter::successors(bits, |bits| Some(bits & (bits - 1)).filter(|&rest| rest != 0))
                .map(move |bits| ArenaId::wrapping(word * ARENAS_PER_WORD + bits.trailing_zeros() as usize))
        })
    }
}

impl<O: Os> Middle<O> {
    /// Runs `work` on an arena's list, if the arena exists and `lock` gets it.
    #[inline]
    pub(super) fn with_list<T>(
        &self,
        arena: ArenaId,
        class: SizeClass,
        lock: impl FnOnce(&Lock<PartialSpans>) -> Option<Guard<'_, PartialSpans>>,
        work: impl FnOnce(&mut PartialSpans) -> T,
    ) -> Option<T> {
        let mut spans = lock(&self.arena(arena)?.central[class].0)?;
        let result = work(&mut spans);
        debug_assert!(spans.is_consistent(class));
        if spans.review_offer(class) {
            self.offers.flip(arena, class);
        }
        if spans.had_surplus {
            let free = spans.free_objects * class.size();
            spans.hollows.note_free(free);
        } else if spans.has_surplus(class) {
            spans.had_surplus = true;
            self.note_surplus(arena, class, true);
        }
        Some(result)
    }

    /// Whether a list still has a surplus. If not, nobody looks for one there until it has again.
    pub(super) fn confirm_surplus(&self, arena: ArenaId, class: SizeClass, list: &mut PartialSpans) -> bool {
        if !list.has_surplus(class) && core::mem::take(&mut list.had_surplus) {
            list.hollows.note_free(0);
            self.note_surplus(arena, class, false);
        }
        list.had_surplus
    }

    /// Fills an empty batch with up to `most` objects that lists have to spare, and notes how many `spans`
    /// the home list has.
    #[inline]
    pub(super) fn take_from_lists(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
        spans: &mut usize,
    ) -> Contents {
        let map = self.pages.map();
        let mut contents = self.with_list(home, class, wait, |list| {
            (list.is_idle, *spans) = (false, list.count as usize);
            list.take(map, home, class, most, batch)
        });
        for arena in self.offers.arenas(class, self.others.bound()) {
            if !batch.is_empty() {
                break;
            }
            // Only tried: a new span is better than waiting for another CPU.
            contents = self
                .with_list(arena, class, Lock::try_lock, |list| list.take(map, arena, class, most, batch));
        }
        // A batch is used from its end, and ascending addresses suit the prefetcher.
        batch.reverse();
        contents.unwrap_or(Contents::Unknown)
    }

    /// As [`super::ObjectSource::take`], from pages that are backed, other classes' holes, new pages, or any
    /// list, in that order. A span is found before the batch takes its room on the stack.
    #[inline(never)]
    pub(super) fn take_anew<T>(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        spans: usize,
        receive: &mut impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T> {
        let (map, mut may_grow) = (self.pages.map(), !self.may_lend_to(class));
        loop {
            let span = self.new_span(home, class, spans, may_grow);
            let taken = Batch::scoped(|batch| {
                let contents = match span {
                    Some(span) => self.with_list(span.arena(), class, wait, |list| {
                        list.take_from_new(map, class, span, most, batch)
                    }),
                    None if may_grow => self.arena_ids().find_map(|arena| {
                        let take = |list: &mut PartialSpans| list.take(map, arena, class, most, batch);
                        self.with_list(arena, class, wait, take).filter(|_| !batch.is_empty())
                    }),
                    None => self.borrow(home, class, most, batch),
                }?;
                batch.reverse();
                receive(batch, contents)
            });
            if taken.is_some() || core::mem::replace(&mut may_grow, true) {
                return taken;
            }
        }
    }

    /// A span that is cut for `class`. A list that has many `spans` is likely to need more, so it fetches some
    /// ahead.
    pub(super) fn new_span(
        &self,
        home: ArenaId,
        class: SizeClass,
        spans: usize,
        may_grow: bool,
    ) -> Option<SpanRef> {
        let sparse = Filling::Unknown { block_bytes: class.size(), zeroed: false };
        let filling = if class.has_many_pages() { sparse } else { Filling::Dense };
        let request = Request { filling, may_grow, ..Request::of(class.span_pages()) };
        let (supply, setting) = self.supply(home);
        // A borrowed span joins the lender's list, where any other objects would be out of this arena's reach.
        // So such a span takes the way through the page heap, which would otherwise grow beside full supplies.
        let borrow = |to_fetch| match class.span_objects() {
            1 => self.borrow_run(home, request),
            _ => {
                self.recall_for(home, to_fetch);
                None
            }
        };
        let run = supply.allocate(
            &setting,
            request,
            if filling == Filling::Dense { spans / 4 } else { 0 },
            borrow,
        )?;
        // SAFETY: the run is new, and has the pages that were asked for.
        unsafe { run.span.cut_into(class, run.span.arena(), run.backed == Pages::ZERO) };
        self.pages.map().set_class(run.span, class);
        Some(run.span)
    }

    /// Gives up spans that have left their set.
    ///
    /// # Safety
    /// All their objects are back.
    #[inline]
    pub(super) unsafe fn deallocate_spans(&self, arena: ArenaId, emptied: SpanList) {
        if emptied.first().is_some() {
            emptied.iter().for_each(|span| self.pages.map().set_class(span, SizeClass::NONE));
            // SAFETY: as the caller promises.
            unsafe { self.deallocate_runs(arena, emptied) };
        }
    }

    /// Takes back at most a full [`Batch`] of objects, locking each arena's list once.
    ///
    /// # Safety
    /// The objects came from this layer with this class, and the caller gives them up.
    pub(super) unsafe fn put_in_spans(&self, class: SizeClass, objects: &[Object]) {
        const _: () = assert!(MAX_BATCH <= u128::BITS as usize);
        let mut pending = !u128::MAX.unbounded_shl(objects.len() as u32);
        while pending != 0 {
            // An object that is out keeps its span in its arena, and a mixed one mixed, so this needs no lock.
            let first = objects[pending.trailing_zeros() as usize];
            let span = self.span_of(first);
            let (arena, is_mixed) = (span.arena(), span.is_mixed_in(span.arena()));
            let mut emptied = SpanList::new();
            // SAFETY: as the caller promises. Each object is pending until it has been taken back.
            let left = unsafe {
                if is_mixed {
                    self.put_in_mixed(arena, class, objects, pending, &mut emptied)
                } else {
                    self.put_in_list(arena, class, objects, pending, &mut emptied)
                }
            };
            if left == pending && (is_mixed || !span.is_mixed_in(arena)) {
                corrupt("a block was freed twice or with the wrong size", first.addr().get());
            }
            // SAFETY: all of these spans' objects are back.
            unsafe { self.deallocate_spans(arena, emptied) };
            pending = left;
        }
    }

    /// Takes back those of the objects that are `pending` and lie in the spans of an arena's list. Gives the
    /// others. Spans that have all their objects back move to `emptied`.
    ///
    /// # Safety
    /// As for [`Self::put_in_spans`], for the pending objects.
    #[inline]
    unsafe fn put_in_list(
        &self,
        arena: ArenaId,
        class: SizeClass,
        objects: &[Object],
        mut pending: u128,
        emptied: &mut SpanList,
    ) -> u128 {
        let (map, mut strays) = (self.pages.map(), 0);
        self.with_list(arena, class, wait, |spans| {
            while pending != 0 {
                let start = pending.trailing_zeros();
                let end = start + (pending >> start).trailing_ones();
                let mut rest = &objects[start as usize..end as usize];
                while let Some(&first) = rest.first() {
                    let span = span_in(map, first);
                    let count = if span.is_in_list(arena, class) {
                        // SAFETY: the objects are given up, and the span is this list's.
                        unsafe { spans.put(map, class, span, rest, emptied) }
                    } else {
                        strays |= 1 << (end as usize - rest.len());
                        1
                    };
                    rest = &rest[count..];
                }
                pending &= u128::MAX.unbounded_shl(end);
            }
        });
        strays | pending
    }

    /// Makes an arena's lists offer all that they have, until it next uses them.
    pub(super) fn offer_everything(&self, arena: ArenaId) {
        for class in SizeClass::all() {
            self.with_list(arena, class, Lock::try_lock, |spans| spans.is_idle = true);
        }
    }

    #[inline]
    pub(super) fn span_of(&self, object: Object) -> SpanRef {
        span_in(self.pages.map(), object)
    }
}

#[inline]
pub(super) fn span_in(map: &PageMap, object: Object) -> SpanRef {
    let address = object.addr().get();
    let span = map.span_at(PageId::containing(address));
    span.unwrap_or_else(|| corrupt("free of a pointer that this allocator did not give out", address))
}

#[inline]
pub(super) fn wait<T>(lock: &Lock<T>) -> Option<Guard<'_, T>> {
    Some(lock.lock())
}
