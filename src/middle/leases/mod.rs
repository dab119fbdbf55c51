//! Which CPU holds which arena.
//!
//! There are as many arenas as the process uses CPUs at once, however many it visits. A thread on a
//! CPU that holds none finds one like this:
//!
//! 1. If it has just *moved*, it takes along the arena that it left, with its warm caches.
//! 2. Otherwise it is new, or was *evicted*: another CPU has taken its arena. It gets another if the
//!    process's CPU time, the rate of evictions or a queue for fences shows that there are too few.
//! 3. Failing that it takes the arena that was used least recently.
//!
//! A lease only steers threads. Everything in an arena has its own lock or, in the case of the slab,
//! its own protocol, so a thread that acts on a lease which has just ended does no harm.

mod need;
#[cfg(test)]
mod tests;

use core::cell::Cell;

use self::need::Need;
use crate::back::tuning::STARVED_AFTER;
use crate::metadata::arena_id::ArenaId;
use crate::system::cpus::{CpuId, MOST_CPUS};
use crate::system::local::LastLease;
use crate::system::lock::{RawLock, WatchedLock};
use crate::system::lock_order::rank;
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// An arena for a thread to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub arena: ArenaId,
    /// The CPU that holds it. `None` if the thread's CPU could get no arena, and shares this one.
    pub holder: Option<CpuId>,
}

/// What the lock guards. All zeroes is the starting state.
struct Table {
    /// For each arena, one more than the CPU that holds it, or zero.
    holders: [u16; ArenaId::COUNT],
    /// One more than the highest arena that was ever leased.
    bound: usize,
    /// Leases no longer move, since the fence that this needs has been forbidden.
    frozen: bool,
    need: Need,
}

rank!(Table, Leases);

/// `by_cpu` and `holders` mirror each other, and `leased` counts their entries. They are written
/// under the lock.
pub struct Leases {
    /// Goes up at every change of lease and every round of upkeep.
    epoch: Relaxed<u64>,
    /// The epoch with which the latest round began.
    round: Relaxed<u64>,
    leased: Relaxed<usize>,
    moves: Relaxed<u64>,
    /// For each CPU, one more than the arena that it holds, or zero.
    by_cpu: [Relaxed<u16>; MOST_CPUS],
    /// For each arena, the latest epoch in which it was used. A busy process seldom writes here.
    used: [Relaxed<u64>; ArenaId::COUNT],
    table: WatchedLock<Table>,
}

impl Table {
    fn holder(&self, arena: ArenaId) -> Option<CpuId> {
        self.holders[arena.index()].checked_sub(1).map(|cpu| CpuId(cpu.into()))
    }

    fn leased(&self) -> impl Iterator<Item = ArenaId> {
        (0..self.bound).map(ArenaId::wrapping).filter(|&arena| self.holder(arena).is_some())
    }
}

impl Leases {
    pub const fn new() -> Self {
        let table = Table { holders: [0; ArenaId::COUNT], bound: 0, frozen: false, need: Need::new() };
        Self {
            epoch: Relaxed::new(0),
            round: Relaxed::new(0),
            leased: Relaxed::new(0),
            moves: Relaxed::new(0),
            by_cpu: [const { Relaxed::new(0) }; MOST_CPUS],
            used: [const { Relaxed::new(0) }; ArenaId::COUNT],
            table: WatchedLock::new(table),
        }
    }

    /// The arena that a CPU held a moment ago.
    #[inline]
    pub fn held_by(&self, cpu: CpuId) -> Option<ArenaId> {
        let entry = self.by_cpu.get(cpu.index())?.acquire();
        entry.checked_sub(1).map(|arena| ArenaId::wrapping(arena.into()))
    }

    /// An arena for a thread on `cpu`, whose `last` lease this brings up to date. `create` makes sure
    /// that an arena exists, if it can.
    #[inline]
    pub fn lease(
        &self,
        os: &impl Os,
        cpu: CpuId,
        last: &Cell<LastLease>,
        create: impl Fn(ArenaId) -> bool,
    ) -> Lease {
        let before = || last.get().parts().map(|(arena, cpu)| (ArenaId::wrapping(arena), cpu));
        let Some(arena) = self.held_by(cpu).or_else(|| self.acquire(os, cpu, before(), &create)) else {
            return Lease { arena: before().map_or(ArenaId::FIRST, |(arena, _)| arena), holder: None };
        };
        last.set(LastLease::new(arena.index(), cpu));
        self.used[arena.index()].set_if_changed(self.epoch.get());
        Lease { arena, holder: Some(cpu) }
    }

    #[cold]
    fn acquire(
        &self,
        os: &impl Os,
        cpu: CpuId,
        last: Option<(ArenaId, CpuId)>,
        create: &dyn Fn(ArenaId) -> bool,
    ) -> Option<ArenaId> {
        let table =
            &mut *self.table.lock_unless_stalled(STARVED_AFTER).filter(|_| cpu.index() < MOST_CPUS)?;
        if let Some(arena) = self.held_by(cpu) {
            return Some(arena);
        }
        let left = last.filter(|&(arena, there)| !table.frozen && table.holder(arena) == Some(there));
        let arena = left.map(|(arena, _)| arena).or_else(|| {
            let wanted = table.frozen || table.need.wants_another(os, self.leased.get(), last.is_some());
            // The lowest, so that a process which has shrunk keeps to few.
            let unleased = (0..ArenaId::RESERVED.index())
                .map(ArenaId::wrapping)
                .find(|&arena| table.holder(arena).is_none());
            unleased.filter(|&arena| wanted && create(arena)).or_else(|| self.least_used(table, last))
        })?;
        self.assign(table, arena, Some(cpu));
        Some(arena)
    }

    /// The least recently used arena. In a tie, the one that the thread has just lost comes last.
    fn least_used(&self, table: &Table, last: Option<(ArenaId, CpuId)>) -> Option<ArenaId> {
        let age =
            |&arena: &ArenaId| (self.used[arena.index()].get(), last.is_some_and(|(lost, _)| lost == arena));
        table.leased().min_by_key(age).filter(|_| !table.frozen)
    }

    /// Gives an arena to a CPU that holds none, or to nobody.
    fn assign(&self, table: &mut Table, arena: ArenaId, cpu: Option<CpuId>) {
        let before = table.holder(arena);
        debug_assert!(before.is_none_or(|before| self.held_by(before) == Some(arena)));
        if let Some(before) = before {
            self.by_cpu[before.index()].set(0);
        }
        if let Some(cpu) = cpu {
            // Whoever finds the lease must find the arena, which may be new.
            self.by_cpu[cpu.index()].publish(arena.index() as u16 + 1);
        }
        table.holders[arena.index()] = cpu.map_or(0, |cpu| cpu.0 as u16 + 1);
        table.bound = table.bound.max(arena.index() + 1);
        self.leased.set(self.leased.get() + usize::from(cpu.is_some()) - usize::from(before.is_some()));
        self.moves.set(self.moves.get() + u64::from(before.is_some() && cpu.is_some()));
        self.epoch.count();
        self.used[arena.index()].set(self.epoch.get());
    }

    /// Gives an arena back to the CPU that its slab could not be taken from. From now on each CPU
    /// gets an arena of its own.
    pub fn freeze(&self, arena: ArenaId, cpu: CpuId) {
        let table = &mut *self.table.lock();
        table.frozen = true;
        if let Some(other) = self.held_by(cpu) {
            self.assign(table, other, None);
        }
        self.assign(table, arena, Some(cpu));
    }

    /// Starts a round, in which each arena counts as idle until it is used. If threads have been evicting each
    /// other from more arenas than the process needs, the extra ones lose their leases.
    pub fn begin_round(&self, os: &impl Os) {
        let Some(table) = &mut self.table.try_lock() else { return };
        for _ in 0..table.need.surplus(os, self.leased.get()) {
            if let Some(highest) = table.leased().last().filter(|_| !table.frozen) {
                self.assign(table, highest, None);
            }
        }
        self.epoch.count();
        self.round.set(self.epoch.get());
    }

    /// Ends the lease of an arena that has not been used in this round. True if it has none now.
    pub fn end_if_idle(&self, arena: ArenaId) -> bool {
        let is_idle = || self.used[arena.index()].get() < self.round.get();
        if !is_idle() {
            return false;
        }
        let Some(mut table) = self.table.try_lock() else { return false };
        if table.holder(arena).is_some() && !table.frozen && is_idle() {
            let used = self.used[arena.index()].get();
            self.assign(&mut table, arena, None);
            self.used[arena.index()].set(used);
        }
        table.holder(arena).is_none()
    }

    /// The CPU that holds an arena.
    pub fn holder(&self, arena: ArenaId) -> Option<CpuId> {
        self.table.lock_uncounted().holder(arena)
    }

    /// How many arenas are leased.
    #[inline]
    pub fn count(&self) -> usize {
        self.leased.get()
    }

    /// How often an arena has passed from one CPU to another.
    pub fn moves(&self) -> u64 {
        self.moves.get()
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.table.raw()
    }
}
