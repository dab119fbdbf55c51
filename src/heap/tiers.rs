//! One instance of each layer, and the steps that span them. Their callers hold no lock.

use super::host::Host;
use crate::back::page_heap::PageHeap;
use crate::front::per_cpu::PerCpuCaches;
use crate::front::per_thread::PerThreadCaches;
use crate::metadata::arena_id::ArenaId;
use crate::middle::Middle;
use crate::middle::leases::Lease;

/// A middle layer, and the page heap under it.
pub struct Lower<H: 'static> {
    pub middle: &'static Middle<H>,
    pub pages: &'static PageHeap<H>,
}

pub struct Tiers<H: 'static> {
    pub per_cpu: &'static PerCpuCaches<Middle<H>>,
    pub per_thread: &'static PerThreadCaches<Middle<H>>,
    pub middle: &'static Middle<H>,
    pub pages: &'static PageHeap<H>,
    /// A second heap with no caches, for sampled blocks. Its pages count against this one's limits.
    pub guest: Option<Lower<H>>,
}

impl<H: Host> Tiers<H> {
    #[inline(always)]
    pub fn host(&self) -> &H {
        self.pages.os()
    }

    /// An arena for the calling thread.
    #[inline(always)]
    pub fn lease(&self) -> Lease {
        self.middle.lease(self.host().cpu(), self.host().last_lease())
    }

    /// The arena that the calling thread used last.
    #[inline]
    pub fn own_arena(&self) -> ArenaId {
        self.host().last_lease().get().parts().map_or(ArenaId::FIRST, |(arena, _)| ArenaId::wrapping(arena))
    }

    /// This heap's lower layers, and then the guest's.
    pub fn lower(&self) -> impl Iterator<Item = (&Middle<H>, &PageHeap<H>)> {
        let guest = self.guest.iter().map(|guest| (guest.middle, guest.pages));
        core::iter::once((self.middle, self.pages)).chain(guest)
    }

    /// Makes the next use of every cache miss, and ends a period in every arena. Says how many bytes moved down.
    pub fn begin_round(&self) -> usize {
        // The leases come first, so that the miss which renews a cache counts for this round.
        let bytes = self.middle.begin_round();
        self.per_cpu.suspend_all();
        self.per_thread.suspend_all();
        bytes
    }

    /// Empties the caches and the arenas that have not been used since the round began. Says how many bytes.
    pub fn empty_idle(&self) -> usize {
        self.per_cpu.empty_suspended(self.host().seat())
            + self.per_thread.empty_suspended(self.host().record())
            + self.middle.retire_idle()
    }

    /// Sends what every cache holds down to the page heap. This interrupts busy CPUs.
    pub fn empty_all(&self) {
        if let Some(guest) = &self.guest {
            guest.middle.recall_supply(ArenaId::RESERVED);
        }
        self.per_cpu.empty_all(self.host().seat());
        self.per_thread.empty_all(self.host().record());
        self.middle.empty_all();
    }

    /// Gives up what has gone unused in the caller's caches, and in those of the next other arena `after` one.
    /// Says which that was. It is no slower on a larger machine.
    pub fn shed_stale(&self, after: usize) -> Option<ArenaId> {
        if let Some(cache) = self.host().cache() {
            // SAFETY: the record is this thread's.
            unsafe { self.per_thread.shed_stale(cache) };
        }
        let own = self.own_arena();
        self.per_cpu.shed_idle_classes(self.host().seat(), own);
        self.middle.age(own);
        let others = || self.middle.arena_ids().filter(|&arena| arena != own);
        let other = others().find(|arena| arena.index() > after).or_else(|| others().next())?;
        self.per_cpu.suspend(other);
        self.middle.age(other);
        self.middle.recall_supply(other);
        Some(other)
    }
}
