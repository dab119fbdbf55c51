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

use core::cell::Cell;

use super::need::Need;
use crate::back::tuning::STARVED_AFTER;
use crate::metadata::arena_id::ArenaId;
use crate::system::cpus::{CpuId, MOST_CPUS};
use crate::system::local::LastLease;
use crate::system::lock::{RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// An arena for a thread to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub arena: ArenaId,
    /// The CPU that holds it. `None` if the thread's CPU could get no arena, and borrows this one.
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
        let entry = self.by_cpu.get(cpu.index())?.get();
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

    /// Of arenas that were used equally lately, the one that a thread has just lost comes last.
    fn least_used(&self, table: &Table, last: Option<(ArenaId, CpuId)>) -> Option<ArenaId> {
        let age =
            |&arena: &ArenaId| (self.used[arena.index()].get(), last.is_some_and(|(lost, _)| lost == arena));
        table.leased().min_by_key(age).filter(|_| !table.frozen)
    }

    /// Gives an arena to a CPU that holds none, or to nobody.
    fn assign(&self, table: &mut Table, arena: ArenaId, cpu: Option<CpuId>) {
        let before = table.holder(arena);
        debug_assert!(before.is_none_or(|before| self.held_by(before) == Some(arena)));
        before.inspect(|before| self.by_cpu[before.index()].set(0));
        cpu.inspect(|cpu| self.by_cpu[cpu.index()].set(arena.index() as u16 + 1));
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
        self.held_by(cpu).inspect(|&other| self.assign(table, other, None));
        self.assign(table, arena, Some(cpu));
    }

    /// Starts a round, in which each arena is idle until it is used. Arenas that are only being passed
    /// round, beyond those that the process needs, lose their leases.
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
        let Some(mut table) = is_idle().then(|| self.table.try_lock()).flatten() else { return false };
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

#[cfg(test)]
mod tests {
    use core::time::Duration;

    use super::*;
    use crate::testing::fake_os::FakeOs;

    /// Threads that run where a test puts them, on a clock that it moves.
    struct Machine {
        os: FakeOs,
        leases: Box<Leases>,
        threads: Vec<Cell<LastLease>>,
    }

    impl Machine {
        fn with_threads(count: usize) -> Self {
            let threads = (0..count).map(|_| Cell::default()).collect();
            Self { os: FakeOs::default(), leases: Box::new(Leases::new()), threads }
        }

        fn run(&self, thread: usize, cpu: usize) -> ArenaId {
            self.leases.lease(&self.os, CpuId(cpu as u32), &self.threads[thread], |_| true).arena
        }

        fn pass(&self, micros: u64, busy_cpus: u32) {
            let mut state = self.os.state();
            state.now += Duration::from_micros(micros);
            state.process_time += Duration::from_micros(micros) * busy_cpus * 19 / 20;
        }
    }

    #[test]
    fn a_thread_that_moves_takes_its_arena_along_however_often() {
        let machine = Machine::with_threads(1);
        assert!((0..1000).all(|hop| machine.run(0, hop * 7 % 64) == ArenaId::FIRST));
        assert_eq!((machine.leases.count(), machine.leases.moves()), (1, 999));
    }

    #[test]
    fn threads_that_take_turns_two_at_a_time_share_two_arenas() {
        let machine = Machine::with_threads(48);
        for turn in 0..2000 {
            for _ in 0..3 {
                [turn % 48, (turn + 1) % 48].into_iter().for_each(|thread| _ = machine.run(thread, thread));
                machine.pass(300, 2);
            }
        }
        assert_eq!(machine.leases.count(), 2);
    }

    #[test]
    fn arenas_from_a_busy_moment_go_once_threads_only_take_turns_with_them() {
        let machine = Machine::with_threads(48);
        let run = |threads: usize, busy_cpus| {
            for turn in 0..1000 {
                machine.run(turn % threads, turn % threads);
                machine.pass(1000, busy_cpus);
            }
            machine.leases.begin_round(&machine.os);
            machine.leases.count()
        };
        assert_eq!([run(12, 12), run(12, 1), run(12, 1)], [12; 3], "none is passed round");
        assert_eq!(run(48, 2), 2);
    }

    #[test]
    fn busy_cpus_each_get_an_arena_whether_they_allocate_often_or_seldom() {
        for micros in [10, 5000] {
            let machine = Machine::with_threads(64);
            let work = || {
                (0..64).for_each(|thread| _ = (machine.run(thread, thread), machine.pass(micros / 64, 64)))
            };
            (0..100).for_each(|_| work());
            let moves = machine.leases.moves();
            (0..100).for_each(|_| work());
            assert_eq!((machine.leases.count(), machine.leases.moves()), (64, moves));
        }
    }

    #[test]
    fn threads_that_queue_for_slow_fences_get_arenas_though_they_use_little_cpu_time() {
        for (fences_under_way, arenas) in [(1, 2), (2, 64)] {
            let machine = Machine::with_threads(64);
            machine.os.state().fences_under_way = fences_under_way;
            (0..640).for_each(|turn| _ = (machine.run(turn % 64, turn % 64), machine.pass(30_000, 2)));
            assert_eq!(machine.leases.count(), arenas);
        }
    }

    #[test]
    fn an_arena_that_goes_unused_for_a_round_loses_its_lease() {
        let machine = Machine::with_threads(2);
        let [_, _, quiet, busy] = [0, 1, 0, 1].map(|thread| machine.run(thread, thread));
        assert!(!machine.leases.end_if_idle(quiet));
        machine.leases.begin_round(&machine.os);
        machine.run(1, 1);
        assert!(machine.leases.end_if_idle(quiet) && !machine.leases.end_if_idle(busy));
        assert_eq!((machine.leases.count(), machine.leases.held_by(CpuId(0))), (1, None));
    }

    #[test]
    fn once_frozen_each_cpu_keeps_an_arena_of_its_own() {
        let machine = Machine::with_threads(1);
        let first = [0, 1].map(|cpu| machine.run(0, cpu))[1];
        machine.leases.freeze(first, CpuId(0));
        assert_eq!([1, 2, 0, 1].map(|cpu| machine.run(0, cpu).index()), [1, 2, 0, 1]);
    }
}
