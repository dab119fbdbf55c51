//! Giving the empty pages inside spans back to the kernel.
//!
//! No lock is held over the system call. The span is *withheld* meanwhile: it takes objects back, but gives
//! none out and does not leave its set, so the pages stay empty.

use core::ops::Range;
use core::time::Duration;

use super::Middle;
use super::central::wait;
use super::hollows::SpanSet;
use super::tuning::SPANS_SAMPLED;
use crate::back::keeper::Urgency;
use crate::back::tuning::IN_USE_PER_SCATTERED_FREE;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::backed::Backed;
use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::lock::Lock;
use crate::system::memory::{OS_PAGE, Os};

/// The addresses of a span's pages that are empty and backed, lowest first.
fn releasable(map: &'static PageMap, set: &dyn SpanSet, span: SpanRef) -> impl Iterator<Item = usize> {
    span.range().addresses().step_by(OS_PAGE).filter(move |&page| {
        let offset = page - span.address();
        set.is_empty(map, span, offset..offset + OS_PAGE)
            && (span.purge() == Purge::Whole || Backed(map).bytes(page..page + OS_PAGE) > 0)
    })
}

/// How many of some `free` bytes of a set are whole pages, to judge by a few spans.
fn estimate(map: &'static PageMap, set: &dyn SpanSet, free: usize) -> usize {
    let sample =
        set.unpurged().into_iter().flat_map(SpanList::iter).take(if free > 0 { SPANS_SAMPLED } else { 0 });
    let (pages, bytes) = sample.fold((0, 0), |(pages, bytes), span| {
        (pages + releasable(map, set, span).count(), bytes + set.free_bytes_in(map, span))
    });
    free * pages / bytes.div_ceil(OS_PAGE).max(1)
}

/// How far a purge goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    All,
    DueUntil(Duration),
}

/// What one turn of a purge has found.
enum Turn {
    /// These pages of a withheld span are to be released.
    Release(SpanRef, Range<usize>),
    Again,
    Done,
}

impl<O: Os> Middle<O> {
    /// Runs `work` on a central free list or, for [`SizeClass::NONE`], on the mixed spans.
    fn with_set<T>(
        &self,
        arena: ArenaId,
        class: SizeClass,
        work: impl FnOnce(&mut dyn SpanSet) -> T,
    ) -> Option<T> {
        match class {
            SizeClass::NONE => self.with_mixed(arena, wait, |mixed| work(mixed)),
            _ => self.with_list(arena, class, wait, |list| work(list)),
        }
    }

    fn sets_with_surplus(&self) -> impl Iterator<Item = (ArenaId, SizeClass)> {
        self.arenas().flat_map(|(id, arena)| arena.surpluses.classes().map(move |class| (id, class)))
    }

    /// Ends a round, and decides which empty pages are due. Routinely none are, unless they are worth the huge
    /// pages that they break.
    pub fn review_hollows(&self, urgency: Urgency) {
        let (map, in_use) = (self.pages.map(), self.pages.in_use());
        let (period, spares) = self.pages.with_keeper(|keeper| (keeper.period, keeper.spares_huge_pages));
        let is_patient = spares && urgency == Urgency::Routine;
        let (mut idle_pages, mut empty_pages) = (0, 0);
        let mut review = |set: &mut dyn SpanSet, free: usize| {
            let (unneeded, kept) = set.hollows().review(free, period, is_patient);
            let idle = unneeded.saturating_sub(if urgency == Urgency::Routine { kept } else { 0 });
            set.hollows().due = idle;
            let backed = free.saturating_sub(set.hollows().returned());
            let empty = estimate(map, set, backed);
            empty_pages += empty;
            idle_pages += (empty as u128 * idle as u128 / backed.max(1) as u128) as usize;
        };
        for (arena, class) in self.sets_with_surplus() {
            match class {
                SizeClass::NONE => self.with_mixed(arena, Lock::try_lock, |mixed| {
                    let free = mixed.free_bytes;
                    review(mixed, free);
                }),
                _ => self.with_list(arena, class, Lock::try_lock, |list| {
                    let free = list.free_objects * class.size();
                    review(list, free);
                    if list.hollows.is_unknowing() {
                        self.confirm_surplus(arena, class, list);
                    }
                }),
            };
        }
        let enough = match urgency {
            Urgency::Routine if self.pages.has_reserve() => usize::MAX,
            Urgency::Routine => in_use.bytes() / IN_USE_PER_SCATTERED_FREE,
            Urgency::Pressing => 0,
        };
        self.keeps_hollows.set_if_changed(empty_pages > enough);
        self.has_due_hollows.set_if_changed(idle_pages > enough);
    }

    /// Whether [`Self::purge_due`] had anything to do a moment ago.
    #[inline]
    pub fn has_due_hollows(&self) -> bool {
        self.has_due_hollows.get()
    }

    /// Whether spans have empty pages that later rounds will release, unless demand comes back.
    pub fn keeps_hollows(&self) -> bool {
        self.keeps_hollows.get()
    }

    /// Releases the empty pages that are due, for about `time`. Says how many bytes. The caller holds no lock.
    pub fn purge_due(&self, time: Duration) -> usize {
        // First, so that other threads do not join in.
        self.has_due_hollows.set(false);
        let (deadline, mut released) = (self.pages.os().now().saturating_add(time), 0);
        if !self
            .sets_with_surplus()
            .all(|(arena, class)| self.purge_set(arena, class, Extent::DueUntil(deadline), &mut released))
        {
            self.has_due_hollows.set(true);
        }
        released
    }

    /// Releases every empty page, and says how many bytes. The caller holds no lock.
    pub fn purge_all(&self) -> usize {
        let mut released = 0;
        for (id, arena) in self.arenas() {
            let mixed = arena.surpluses.has_mixed().then_some(SizeClass::NONE).into_iter();
            for class in mixed.chain(SizeClass::all()) {
                let has_work = |set: &mut dyn SpanSet| (set.hollows().forget(), set.unpurged().is_some()).1;
                if self.with_set(id, class, has_work) == Some(true) {
                    self.purge_set(id, class, Extent::All, &mut released);
                    self.with_set(id, class, |set| set.hollows().forget());
                }
            }
        }
        released
    }

    /// Releases empty pages of one set. False if the time ran out.
    fn purge_set(&self, arena: ArenaId, class: SizeClass, extent: Extent, released: &mut usize) -> bool {
        let (map, os) = (self.pages.map(), self.pages.os());
        let has_time = || !matches!(extent, Extent::DueUntil(deadline) if os.now() >= deadline);
        let (mut kernel_heeds, mut last) = (None, 0..0);
        // Bounded in any case, since other threads may go on freeing.
        for _ in 0..2 * self.pages.backed().bytes() / OS_PAGE {
            let (span, pages) = match self.with_set(arena, class, |set| next_turn(map, set, extent)) {
                Some(Turn::Release(span, pages)) => (span, pages),
                Some(Turn::Again) if has_time() => continue,
                Some(Turn::Again) => return false,
                Some(Turn::Done) | None => break,
            };
            // SAFETY: the pages are empty, and the span is withheld.
            let is_released = *kernel_heeds.get_or_insert_with(|| os.heeds_releases())
                && unsafe { self.pages.release_within_span(pages.clone(), &last) };
            let mut emptied = SpanList::new();
            self.with_set(arena, class, |set| {
                if is_released {
                    set.hollows().note_returned(map, pages.clone());
                    *released += pages.len();
                }
                set.restate(map, span, if is_released { Purge::Hollow } else { Purge::Purged }, &mut emptied);
            });
            // SAFETY: all of the span's objects are back.
            unsafe { self.deallocate_spans(arena, emptied) };
            last = pages;
            if !has_time() {
                return false;
            }
        }
        true
    }
}

/// Withholds the next span that has pages to release, or marks one that has none as purged.
fn next_turn(map: &'static PageMap, set: &mut dyn SpanSet, extent: Extent) -> Turn {
    let is_wanted = extent == Extent::All || set.hollows().due > 0;
    let Some(span) = set.unpurged().and_then(SpanList::first).filter(|_| is_wanted) else {
        set.hollows().due = 0;
        return Turn::Done;
    };
    if span.purge() == Purge::Whole {
        Backed(map).set(span.range().addresses());
    }
    let stretch = {
        let mut pages = releasable(map, set, span);
        pages.next().map(|first| {
            let further =
                pages.zip((first + OS_PAGE..).step_by(OS_PAGE)).take_while(|(page, next)| page == next);
            first..first + (1 + further.count()) * OS_PAGE
        })
    };
    // It has objects out, or it would not be filed.
    set.restate(
        map,
        span,
        if stretch.is_some() { Purge::Withheld } else { Purge::Purged },
        &mut SpanList::new(),
    );
    stretch.map_or(Turn::Again, |pages| Turn::Release(span, pages))
}
