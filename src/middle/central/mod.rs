//! The central free lists: one for each class in each arena.
//!
//! A span belongs to the arena that cut it until it is empty, and its objects go back to that arena's list.
//! A list that has plenty of free objects, or whose arena is idle, *offers* them. An arena whose own list has
//! none takes from those before it cuts a new span.

mod partial_spans;

use core::sync::atomic::{AtomicU64, Ordering};

pub use self::partial_spans::PartialSpans;
use super::arenas::Arenas;
use super::object_source::Contents;
use super::page_source::PageSource;
use super::span_set::{IfHeld, SetId, set_bits};
use super::supplies::Supplies;
use super::tuning::BYTES_TO_OFFER;
use crate::back::request::{Filling, Request};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::backed::Backed;
use crate::metadata::batch::Batch;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::{PerClass, SizeClass};
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_list::SpanList;

/// A bit for each list that offers its objects, changed under that list's lock. Each word has 64 arenas.
pub type Offers = [PerClass<AtomicU64>; ArenaId::COUNT / 64];

/// The lists of all arenas.
pub struct CentralLists<'a, P: 'static> {
    pub arenas: &'a Arenas<P>,
    pub offers: &'a Offers,
}

impl<P: PageSource> CentralLists<'_, P> {
    /// Runs `work` on a list under its lock, and then brings its offer and its surplus up to date.
    #[inline]
    pub fn with<T>(
        &self,
        id: ArenaId,
        class: SizeClass,
        if_held: IfHeld,
        work: impl FnOnce(&mut PartialSpans) -> T,
    ) -> Option<T> {
        let arena = self.arenas.get(id)?;
        let mut list = if_held.lock(&arena.central[class].0)?;
        let had_surplus = list.had_surplus;
        let result = work(&mut list);
        debug_assert!(list.is_consistent(class));
        if list.review_offer() {
            self.offers[id.index() / 64][class].fetch_xor(1 << (id.index() % 64), Ordering::Relaxed);
        }
        if list.review_surplus() != had_surplus {
            self.arenas.note_surplus(arena, SetId::List(class), !had_surplus);
        }
        if list.emptied.first().is_some() {
            let emptied = core::mem::replace(&mut list.emptied, SpanList::new());
            drop(list);
            // SAFETY: all their objects are back.
            unsafe { self.free_spans(id, emptied) };
        }
        Some(result)
    }

    /// Fills an empty batch with up to `most` objects from the `home` list, or else from one that offers them.
    /// Sets `spans` to the number of spans in the home list.
    #[inline]
    pub fn take(
        &self,
        home: ArenaId,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
        spans: &mut usize,
    ) -> Option<Contents> {
        let pages = self.arenas.pages;
        let own = self.with(home, class, IfHeld::Wait, |list| {
            list.is_idle = false;
            *spans = list.count as usize;
            list.take(pages, home, class, most, batch)
        });
        own.flatten().or_else(|| {
            let words = self.offers.iter().take(self.arenas.others.bound() / 64 + 1).map(|word| &word[class]);
            // A new span is better than a wait for another CPU.
            set_bits(words).map(ArenaId::wrapping).find_map(|arena| {
                self.with(arena, class, IfHeld::Skip, |list| list.take(pages, arena, class, most, batch))?
            })
        })
    }

    /// The same from any list, for when memory has run out.
    pub fn take_from_any(&self, class: SizeClass, most: usize, batch: &mut Batch) -> Option<Contents> {
        // With `find_map` this takes half a KiB more of the stack, under the batch.
        for (id, _) in self.arenas.iter() {
            let take = |list: &mut PartialSpans| list.take(self.arenas.pages, id, class, most, batch);
            if let Some(contents) = self.with(id, class, IfHeld::Wait, take).flatten() {
                return Some(contents);
            }
        }
        None
    }

    /// The same from a [new span](Self::new_span), which joins its arena's list.
    #[inline]
    pub fn take_from_new(&self, span: SpanRef, most: usize, batch: &mut Batch) -> Option<Contents> {
        self.with(span.arena(), span.class(), IfHeld::Wait, |list| {
            list.add(span);
            list.take_from(self.arenas.pages, span, most, batch)
        })?
    }

    /// Cuts a span for a list that has so many `spans`. A miss of the supply fetches a quarter as many ahead.
    pub fn new_span(&self, home: ArenaId, class: SizeClass, spans: usize, may_grow: bool) -> Option<SpanRef> {
        let sparse = Filling::Unknown { block_bytes: class.size(), zeroed: false };
        let (filling, ahead) = if class.has_many_pages() { (sparse, 0) } else { (Filling::Dense, spans / 4) };
        let request = Request { filling, may_grow, is_block: false, ..Request::of(class.span_pages()) };
        // Another arena's span joins that arena's list, which soon offers its other objects if they are long.
        let is_long = class.span_objects() == 1 || class.size() >= BYTES_TO_OFFER / 8;
        let run = Supplies(self.arenas).allocate(home, request, ahead, is_long)?;
        // SAFETY: the run is new, and has the pages that were asked for.
        unsafe { run.span.cut_into(class, run.span.arena(), run.backed == Pages::ZERO) };
        self.arenas.pages.map().set_class(run.span, class);
        Some(run.span)
    }

    /// Gives an arena's supply the spans that have left one of its sets.
    ///
    /// # Safety
    /// All their objects are back.
    #[inline(never)]
    pub unsafe fn free_spans(&self, arena: ArenaId, emptied: SpanList) {
        let map = self.arenas.pages.map();
        for span in emptied.iter() {
            map.set_class(span, SizeClass::NONE);
            // The layers below take all of a freed span's pages to be backed.
            if span.purge() != Purge::Whole {
                self.arenas.pages.forget_purged(Backed(map).set(span.range().addresses()));
                span.set_purge(Purge::Whole);
            }
        }
        // SAFETY: as the caller promises.
        unsafe { Supplies(self.arenas).of(arena).deallocate(emptied) };
    }
}
