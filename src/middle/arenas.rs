//! Where each arena's part of the middle layer lies.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::central::PartialSpans;
use super::page_source::PageSource;
use super::span_set::{SetId, Surpluses};
use super::stranded::MixedSpans;
use super::supplies::SupplyState;
use super::transfer::TransferCaches;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::per_arena::{Mapped, PerArena};
use crate::metadata::size_class::PerClass;
use crate::system::lock::{Lock, RawLock};

#[repr(align(64))]
pub struct CentralList(pub Lock<PartialSpans>);

/// One arena. No thread waits for one of its locks while it holds another.
pub struct Arena {
    pub transfer: TransferCaches,
    pub central: PerClass<CentralList>,
    pub supply: SupplyState,
    pub surpluses: Surpluses,
    pub mixed: Lock<MixedSpans>,
}

// SAFETY: all zeroes is free locks around empty caches and lists.
unsafe impl Mapped for Arena {
    const BYTES: usize = size_of::<Self>();
}

/// All arenas, and the source of their pages.
pub struct Arenas<P: 'static> {
    pub pages: &'static P,
    /// The first needs no mapping, so it serves even when memory has run out.
    first: Arena,
    first_id: ArenaId,
    pub others: PerArena<Arena>,
    /// The number of bits that are set in all arenas' `surpluses`.
    surpluses: AtomicUsize,
}

impl<P: PageSource> Arenas<P> {
    pub const fn new(pages: &'static P, first_id: ArenaId) -> Self {
        // SAFETY: all zeroes is an empty arena.
        let first = unsafe { core::mem::zeroed() };
        Self { pages, first, first_id, others: PerArena::new(), surpluses: AtomicUsize::new(0) }
    }

    #[inline]
    pub fn get(&self, id: ArenaId) -> Option<&Arena> {
        if id == self.first_id { Some(&self.first) } else { self.others.get(id) }
    }

    #[inline]
    pub fn get_or_first(&self, id: ArenaId) -> (ArenaId, &Arena) {
        self.get(id).map_or((self.first_id, &self.first), |arena| (id, arena))
    }

    /// Makes an arena exist. False if that cannot be done just now.
    pub fn create(&self, id: ArenaId) -> bool {
        id == self.first_id || self.others.get_or_create(self.pages.os(), id).is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ArenaId, &Arena)> {
        core::iter::once((self.first_id, &self.first)).chain(self.others.iter())
    }

    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.surpluses.load(Ordering::Relaxed) > 0
    }

    /// Notes that a set has gained or lost its surplus. The caller holds the set's lock.
    #[cold]
    pub fn note_surplus(&self, arena: &Arena, set: SetId, has_surplus: bool) {
        arena.surpluses.flip(set);
        self.surpluses.fetch_add(if has_surplus { 1 } else { usize::MAX }, Ordering::Relaxed);
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        for (_, arena) in self.iter() {
            arena.transfer.for_each_lock(visit);
            arena.central.0.iter().for_each(|list| visit(list.0.raw()));
            visit(arena.supply.raw_lock());
            visit(arena.mixed.raw());
        }
    }
}
