//! Purging: giving the [hollows](crate::middle::hollows) inside spans back to the kernel.
//!
//! No lock is held over the system call. The span is *withheld* meanwhile: it takes objects back, but gives
//! none out and does not leave its set, so the pages stay empty.

use core::ops::Range;
use core::time::Duration;

use super::lending::Lending;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::backed::Backed;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{Purge, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::{IfHeld, SetId, SpanSet};
use crate::middle::tuning::SPANS_SAMPLED;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// Estimates of the bytes in backed hollows: all of them, and those that are due for release.
#[derive(Default)]
pub struct Review {
    pub backed: usize,
    pub due: usize,
}

/// Purges the sets of all arenas. Its callers hold no lock.
pub struct Purger<'a, P: 'static>(pub Lending<'a, P>);

impl<P: PageSource> Purger<'_, P> {
    fn pages(&self) -> &'static P {
        self.0.central.arenas.pages
    }

    fn page_size(&self) -> usize {
        self.pages().os().page_size()
    }

    fn with_set<T>(
        &self,
        (arena, set): (ArenaId, SetId),
        if_held: IfHeld,
        work: impl FnOnce(&mut dyn SpanSet) -> T,
    ) -> Option<T> {
        match set {
            SetId::Mixed => self.0.with(arena, if_held, |mixed| work(mixed)),
            SetId::List(class) => self.0.central.with(arena, class, if_held, |list| work(list)),
        }
    }

    fn sets_with_surplus(&self) -> impl Iterator<Item = (ArenaId, SetId)> {
        self.0.central.arenas.iter().flat_map(|(id, arena)| arena.surpluses.iter().map(move |set| (id, set)))
    }

    /// The addresses of a span's hollows that are backed, lowest first.
    fn backed_hollows(&self, set: &dyn SpanSet, span: SpanRef) -> impl Iterator<Item = usize> {
        let (map, size) = (self.pages().map(), self.page_size());
        self.pages().os().whole_pages(span.range().addresses()).step_by(size).filter(move |&page| {
            let offset = page - span.address();
            set.is_empty(map, span, offset..offset + size)
                && (span.purge() == Purge::Whole || Backed(map).bytes(page..page + size) > 0)
        })
    }

    /// Ends a round in the keeper's `period`, and decides how much of each set is due. If `is_pressed`, demand
    /// is no reason to keep any. If `is_patient`, a round lasts a whole period.
    pub fn review(&self, period: u32, is_pressed: bool, is_patient: bool) -> Review {
        let mut review = Review::default();
        for id in self.sets_with_surplus() {
            self.with_set(id, IfHeld::Skip, |set| {
                let backed = set.free_bytes().saturating_sub(set.hollows().returned);
                let (unneeded, kept) = set.hollows().review(backed, period, is_patient);
                let due = if is_pressed { unneeded } else { unneeded.saturating_sub(kept) };
                set.hollows().due = due;
                // A few spans show what share of the free bytes is hollows.
                let (mut in_hollows, mut free) = (0, 0);
                for span in set.unpurged().into_iter().flat_map(SpanList::iter).take(SPANS_SAMPLED) {
                    in_hollows += self.backed_hollows(set, span).count() * self.page_size();
                    free += set.free_bytes_in(self.pages().map(), span);
                }
                let share = |bytes| (bytes as u128 * in_hollows as u128 / free.max(1) as u128) as usize;
                review.backed += share(backed);
                review.due += share(due);
                if !set.hollows().has_demand_history() {
                    set.confirm_surplus();
                }
            });
        }
        review
    }

    /// Releases the hollows that are due, and adds their bytes to `released`. False if the `deadline` came first.
    pub fn purge_due(&self, deadline: Duration, released: &mut usize) -> bool {
        self.sets_with_surplus().all(|id| self.purge_set(id, Some(deadline), released))
    }

    /// Releases every hollow and forgets all demand for them. Says how many bytes.
    pub fn purge_all(&self) -> usize {
        let mut released = 0;
        for (arena, _) in self.0.central.arenas.iter() {
            for set in SizeClass::all().map(SetId::List).chain([SetId::Mixed]) {
                self.purge_set((arena, set), None, &mut released);
                self.with_set((arena, set), IfHeld::Wait, |set| set.hollows().forget());
            }
        }
        released
    }

    /// Releases a set's hollows: with a `deadline` those that are due, and otherwise all. False if time ran out.
    fn purge_set(&self, id: (ArenaId, SetId), deadline: Option<Duration>, released: &mut usize) -> bool {
        let (map, os) = (self.pages().map(), self.pages().os());
        let (mut kernel_heeds, mut last) = (None, 0..0);
        // A page takes at most two turns. The count ends the loop although other threads go on freeing.
        for _ in 0..2 * self.pages().backed().bytes() / SMALLEST_PAGE {
            let next = self.with_set(id, IfHeld::Wait, |set| self.withhold_next(set, deadline.is_none()));
            let Some((span, pages)) = next.flatten() else { break };
            if !pages.is_empty() {
                // SAFETY: the pages are empty, and the span is withheld.
                let is_released = *kernel_heeds.get_or_insert_with(|| os.heeds_releases())
                    && unsafe { self.pages().release_within_span(pages.clone(), &last) };
                self.with_set(id, IfHeld::Wait, |set| {
                    if is_released {
                        set.hollows().note_returned(self.pages(), pages.clone());
                        *released += pages.len();
                    }
                    let purge = if is_released { Purge::Hollow } else { Purge::Purged };
                    set.set_purge(map, span, purge);
                });
                last = pages;
            }
            if deadline.is_some_and(|deadline| os.now() >= deadline) {
                return false;
            }
        }
        true
    }

    /// The next unpurged span, if bytes are due or `all` are wanted, and its first stretch of backed hollows.
    /// The span is withheld. If it has no such stretch, it is marked as purged instead.
    fn withhold_next(&self, set: &mut dyn SpanSet, all: bool) -> Option<(SpanRef, Range<usize>)> {
        let is_wanted = all || set.hollows().due > 0;
        let Some(span) = set.unpurged().and_then(SpanList::first).filter(|_| is_wanted) else {
            set.hollows().due = 0;
            return None;
        };
        if span.purge() == Purge::Whole {
            Backed(self.pages().map()).set(span.range().addresses());
        }
        let mut stretch = 0..0;
        for page in self.backed_hollows(set, span) {
            if stretch.is_empty() {
                stretch.start = page;
            } else if page != stretch.end {
                break;
            }
            stretch.end = page + self.page_size();
        }
        let purge = if stretch.is_empty() { Purge::Purged } else { Purge::Withheld };
        set.set_purge(self.pages().map(), span, purge);
        Some((span, stretch))
    }
}
