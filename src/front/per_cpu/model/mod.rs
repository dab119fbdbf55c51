//! An exhaustive check of the protocol by which slabs pass between CPUs, in a small model.
//!
//! Threads run sections, take slabs over, suspend and empty them, and fork. Between any two of their
//! steps the kernel may preempt or migrate any of them. The processor reorders their loads and stores, as
//! [`memory`] says. Leases are left out: a thread may go for any slab at any time, which covers whatever
//! the policy decides, however stale its information.
//!
//! A slab's stacks are modelled by a version. Every writer reads it and then stores the next, so an
//! object that is lost or doubled shows as a store of the wrong one. Each write also fills a slot, at which a
//! thread on any CPU may *peek*, as `has_on_top` does.
//!
//! An older kernel has a *window* of one instruction, on its way back into a section, in which it forgets
//! a fence. The closing thread touches nothing until its last fence is over, so a section that survives
//! the first one either commits in time or is aborted by the second. The model assumes that the two do
//! not both land in that window: the second is sent only after the first has been answered.

mod memory;

use std::collections::HashSet;

use self::memory::{CPUS, Memory, Processor, Word};

const NO_NAME: u8 = u8::MAX;

/// A part of the protocol to leave out, to see that the check then fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    NoFence,
    /// The closing thread reads its CPU before it clears the name.
    CpuReadTooEarly,
    /// No barrier stands between clearing the name and counting the users.
    NoBarrierBeforeCount,
    /// No barrier stands between counting a new user and its first load of a name.
    NoBarrierAfterCount,
    NameLoadDoesNotAcquire,
    NameStoreDoesNotRelease,
    CommitDoesNotRelease,
    PeekDoesNotAcquire,
    LockDoesNotAcquire,
    UnlockDoesNotRelease,
    /// Suspending counts as closing.
    SuspendForgetsHolder,
    /// `fork` does not wait for the slab's lock.
    ForkWithoutLocks,
}

/// How the kernel treats fences, and how many a closing thread sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Fences {
    /// How many more of them may land in the window.
    to_lose: u8,
    per_close: u8,
}

const SOUND: Fences = Fences { to_lose: 0, per_close: 1 };

/// What a thread does with a slab that it has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Aim {
    HandTo(u8),
    Empty,
    /// Change it and leave it with its holder, without a fence.
    Trim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum At {
    Rest,
    /// In a section, having read this CPU, found it in the name, and read this version.
    ReadCpu(u8),
    Matched,
    ReadVersion(u8),
    /// In a peek, having read this version.
    Peeking(u8),
    /// With a slab's lock held. The flag says that the thread was seen on the holder's CPU too early.
    Locked(usize, Aim, bool),
    Cleared(usize, Aim, bool),
    Counting(usize, Aim),
    /// With this many fences still to send.
    Fencing(usize, Aim, u8),
    Closed(usize, Aim),
    Changing(usize, Aim, u8),
    Opening(usize),
    Unlocking(usize),
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Thread {
    cpu: Option<u8>,
    at: At,
    remembered: Option<usize>,
    /// The sections and the slow paths that it may still start.
    sections: u8,
    slow_paths: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Slab {
    /// How many writes there have truly been.
    writes: u8,
    holder: Option<u8>,
    suspended: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    threads: Vec<Thread>,
    slabs: Vec<Slab>,
    fences: Fences,
    /// Whether slots are modelled, and threads peek at them.
    has_peeks: bool,
    memory: Memory,
}

type Outcome<T> = Result<T, &'static str>;

impl World {
    fn write(&mut self, cpu: u8, slab: usize, version_read: u8, releases: bool) -> Outcome<()> {
        if version_read != self.slabs[slab].writes {
            return Err("a write was based on stale stacks");
        }
        self.slabs[slab].writes += 1;
        if self.has_peeks {
            self.memory.store(cpu, Word::Top(slab), version_read + 1, false);
        }
        self.memory.store(cpu, Word::Version(slab), version_read + 1, releases);
        Ok(())
    }

    fn is_locked(&self, slab: usize) -> bool {
        self.memory.is_set(Word::Locked(slab))
    }

    /// What the kernel does to a CPU that it switches or fences.
    fn interrupt(&mut self, cpu: u8) {
        self.memory.barrier(cpu);
        for thread in self.threads.iter_mut().filter(|thread| thread.cpu == Some(cpu)) {
            if matches!(thread.at, At::ReadCpu(_) | At::Matched | At::ReadVersion(_)) {
                thread.at = At::Rest;
            }
        }
    }

    fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut next = self.clone();
        change(&mut next);
        next
    }

    /// The kernel's and the processor's moves.
    fn disturbances(&self, next: &mut Vec<Self>) {
        for cpu in 0..CPUS {
            next.extend(
                self.memory.ready(cpu).map(|place| self.changed(|world| world.memory.drain(cpu, place))),
            );
            match self.threads.iter().position(|thread| thread.cpu == Some(cpu)) {
                Some(running) => next.push(self.changed(|world| {
                    world.interrupt(cpu);
                    world.threads[running].cpu = None;
                })),
                None => {
                    let waits = |&index: &usize| {
                        self.threads[index].cpu.is_none() && self.threads[index].at != At::Gone
                    };
                    let waiting = (0..self.threads.len()).filter(waits);
                    next.extend(
                        waiting.map(|index| self.changed(|world| world.threads[index].cpu = Some(cpu))),
                    );
                }
            }
        }
    }

    /// What a thread at rest may start.
    fn starts(&self, index: usize, cpu: u8, flaw: Option<Flaw>, next: &mut Vec<Self>) -> Outcome<()> {
        let thread = self.threads[index];
        if thread.sections > 0 && thread.remembered.is_some() {
            next.push(self.changed(|world| {
                world.threads[index].sections -= 1;
                world.threads[index].at = At::ReadCpu(cpu);
            }));
        }
        if let Some(slab) = thread.remembered.filter(|_| self.has_peeks) {
            let acquires = flaw != Some(Flaw::PeekDoesNotAcquire);
            next.push(self.changed(|world| {
                world.memory.refresh(cpu, Word::Version(slab));
                world.threads[index].at = At::Peeking(world.memory.load(cpu, Word::Version(slab), acquires));
            }));
        }
        for slab in (0..self.slabs.len()).filter(|&slab| thread.remembered != Some(slab)) {
            next.push(self.changed(|world| {
                if world.threads[index].remembered.replace(slab).is_none() {
                    world.memory.store(cpu, Word::Users, 1, true);
                    // Every atomic instruction of x86_64 is a barrier.
                    if flaw != Some(Flaw::NoBarrierAfterCount) || world.memory.processor == Processor::X86_64
                    {
                        world.memory.barrier(cpu);
                    }
                }
            }));
        }
        if thread.slow_paths == 0 {
            return Ok(());
        }
        let slow = self.changed(|world| {
            world.threads[index].slow_paths -= 1;
            match world.memory.processor {
                Processor::X86_64 => world.memory.barrier(cpu),
                Processor::Aarch64 if flaw == Some(Flaw::LockDoesNotAcquire) => {}
                Processor::Aarch64 => world.memory.acquire(cpu),
            }
        });
        for slab in (0..self.slabs.len()).filter(|&slab| !self.is_locked(slab)) {
            let locked = slow.changed(|world| *world.memory.latest(Word::Locked(slab)) = 1);
            let early = flaw == Some(Flaw::CpuReadTooEarly) && self.slabs[slab].holder == Some(cpu);
            for aim in [Aim::HandTo(cpu), Aim::Empty, Aim::Trim] {
                next.push(locked.changed(|world| world.threads[index].at = At::Locked(slab, aim, early)));
            }
            next.push(locked.changed(|world| {
                world.memory.store(cpu, Word::Name(slab), NO_NAME, true);
                world.slabs[slab].suspended = true;
                if flaw == Some(Flaw::SuspendForgetsHolder) {
                    world.slabs[slab].holder = None;
                }
                world.threads[index].at = At::Unlocking(slab);
            }));
        }
        if flaw == Some(Flaw::ForkWithoutLocks) || (0..self.slabs.len()).all(|slab| !self.is_locked(slab)) {
            next.push(slow.forked_by(index)?);
        }
        Ok(())
    }

    /// The child's world. The parent's goes on as if nothing had happened.
    fn forked_by(&self, index: usize) -> Outcome<Self> {
        let mut child = self.clone();
        child.memory.barrier_everywhere();
        if child.threads.iter().any(|thread| matches!(thread.at, At::Changing(..))) {
            return Err("a child got a slab that was half changed");
        }
        for (_, thread) in child.threads.iter_mut().enumerate().filter(|&(other, _)| other != index) {
            *thread = Thread { cpu: None, at: At::Gone, remembered: None, sections: 0, slow_paths: 0 };
        }
        *child.memory.latest(Word::Users) = child.threads[index].remembered.is_some().into();
        Ok(child)
    }

    /// The world after a thread's fence has ordered memory and aborted nothing, if that can happen now.
    fn with_fence_lost(&self, index: usize) -> Option<Self> {
        let At::Fencing(slab, aim, left) = self.threads[index].at else { return None };
        let to_lose = self.fences.to_lose.checked_sub(1)?;
        Some(self.changed(|world| {
            world.memory.barrier_everywhere();
            (world.fences.to_lose, world.threads[index].at) = (to_lose, after_fence(slab, aim, left));
        }))
    }

    /// The next step of a thread that is in the middle of something.
    fn step(&mut self, index: usize, cpu: u8, flaw: Option<Flaw>) -> Outcome<At> {
        let Thread { at, remembered, .. } = self.threads[index];
        let (own, lacks) = (remembered.unwrap_or(0), |part| flaw == Some(part));
        Ok(match at {
            At::ReadCpu(read) => {
                let name = self.memory.load(cpu, Word::Name(own), !lacks(Flaw::NameLoadDoesNotAcquire));
                if name == read { At::Matched } else { At::Rest }
            }
            At::Matched => At::ReadVersion(self.memory.load(cpu, Word::Version(own), false)),
            At::ReadVersion(version) => {
                // Only a push releases, and only a peek needs that.
                self.write(cpu, own, version, self.has_peeks && !lacks(Flaw::CommitDoesNotRelease))?;
                At::Rest
            }
            At::Peeking(version) if self.memory.load(cpu, Word::Top(own), false) < version => {
                return Err("a peek saw a slot from before its commit");
            }
            At::Locked(slab, aim, early) => {
                self.memory.store(cpu, Word::Name(slab), NO_NAME, false);
                At::Cleared(slab, aim, early)
            }
            At::Cleared(slab, aim, early)
                if early || self.slabs[slab].holder.is_none_or(|holder| holder == cpu) =>
            {
                At::Closed(slab, aim)
            }
            At::Cleared(slab, aim, _) => At::Counting(slab, aim),
            At::Counting(slab, aim) => {
                if !lacks(Flaw::NoBarrierBeforeCount) {
                    self.memory.barrier(cpu);
                }
                match (self.memory.load(cpu, Word::Users, true) == u8::from(remembered.is_some()), aim) {
                    (true, _) => At::Closed(slab, aim),
                    (false, Aim::Trim) => At::Opening(slab),
                    (false, _) => At::Fencing(slab, aim, self.fences.per_close),
                }
            }
            At::Fencing(slab, aim, left) => {
                self.memory.barrier(cpu);
                if let Some(holder) = self.slabs[slab].holder.filter(|_| flaw != Some(Flaw::NoFence)) {
                    self.interrupt(holder);
                }
                self.memory.acquire(cpu);
                after_fence(slab, aim, left)
            }
            At::Closed(slab, aim) => {
                At::Changing(slab, aim, self.memory.load(cpu, Word::Version(slab), false))
            }
            At::Changing(slab, aim, version) => {
                self.write(cpu, slab, version, self.has_peeks)?;
                let ledger = &mut self.slabs[slab];
                match aim {
                    Aim::HandTo(cpu) => (ledger.holder, ledger.suspended) = (Some(cpu), false),
                    Aim::Empty => (ledger.holder, ledger.suspended) = (None, false),
                    Aim::Trim => {}
                }
                At::Opening(slab)
            }
            At::Opening(slab) => {
                if let Some(holder) = self.slabs[slab].holder.filter(|_| !self.slabs[slab].suspended) {
                    self.memory.store(cpu, Word::Name(slab), holder, !lacks(Flaw::NameStoreDoesNotRelease));
                }
                At::Unlocking(slab)
            }
            At::Unlocking(slab) => {
                self.memory.store(cpu, Word::Locked(slab), 0, !lacks(Flaw::UnlockDoesNotRelease));
                if self.memory.processor == Processor::X86_64 {
                    self.memory.barrier(cpu);
                }
                At::Rest
            }
            At::Peeking(_) | At::Rest | At::Gone => At::Rest,
        })
    }
}

fn after_fence(slab: usize, aim: Aim, left: u8) -> At {
    if left > 1 { At::Fencing(slab, aim, left - 1) } else { At::Closed(slab, aim) }
}

/// What to explore. The first slab starts with the first CPU.
#[derive(Clone, Copy, Debug)]
struct Case {
    processor: Processor,
    /// Each thread's counts of sections and slow paths.
    budgets: &'static [(u8, u8)],
    slabs: usize,
    fences: Fences,
    has_peeks: bool,
}

const X86_64: Case = Case {
    processor: Processor::X86_64,
    budgets: &[(2, 2), (2, 1)],
    slabs: 1,
    fences: SOUND,
    has_peeks: false,
};
const AARCH64: Case = Case { processor: Processor::Aarch64, budgets: &[(2, 1), (1, 1)], ..X86_64 };
const PEEKS: Case = Case { budgets: &[(1, 1), (1, 0)], has_peeks: true, ..AARCH64 };

/// Visits every state that can be reached, and says how many there are.
fn explore(case: Case, flaw: Option<Flaw>) -> Outcome<usize> {
    let Case { processor, budgets, slabs, fences, has_peeks } = case;
    let thread =
        |&(sections, slow_paths)| Thread { cpu: None, at: At::Rest, remembered: None, sections, slow_paths };
    let unused = Slab { writes: 0, holder: None, suspended: false };
    let (threads, mut slabs) = (budgets.iter().map(thread).collect(), vec![unused; slabs]);
    let mut memory = Memory::new(processor);
    slabs[0].holder = Some(0);
    (1..slabs.len()).for_each(|slab| *memory.latest(Word::Name(slab)) = NO_NAME);
    let first = World { threads, slabs, fences, has_peeks, memory };
    let (mut seen, mut pending, mut next) = (HashSet::from([first.clone()]), vec![first], Vec::new());
    while let Some(world) = pending.pop() {
        world.disturbances(&mut next);
        for (index, thread) in world.threads.iter().enumerate() {
            match thread.cpu {
                Some(cpu) if thread.at == At::Rest => world.starts(index, cpu, flaw, &mut next)?,
                Some(cpu) => {
                    let mut after = world.clone();
                    after.threads[index].at = after.step(index, cpu, flaw)?;
                    next.push(after);
                    next.extend(world.with_fence_lost(index));
                }
                None => {}
            }
        }
        for world in &mut next {
            // The kernel runs a barrier before it starts a thread on an idle CPU.
            for cpu in (0..CPUS).filter(|&cpu| world.threads.iter().all(|thread| thread.cpu != Some(cpu))) {
                world.memory.acquire(cpu);
            }
        }
        pending.extend(next.drain(..).filter(|world| !seen.contains(world) && seen.insert(world.clone())));
    }
    Ok(seen.len())
}

fn assert_sound(cases: &[Case]) {
    for &case in cases {
        let states = explore(case, None).unwrap();
        println!("{case:?}: {states} states");
        assert!(states > 1000);
    }
}

/// One more slab, and one more thread.
fn wider(case: Case) -> [Case; 2] {
    [
        Case { budgets: &[(1, 1), (1, 1)], slabs: 2, ..case },
        Case { budgets: &[(1, 1), (1, 1), (1, 0)], ..case },
    ]
}

#[test]
fn no_interleaving_loses_or_doubles_an_object() {
    assert_sound(&[X86_64]);
    assert_sound(&wider(X86_64));
}

#[test]
fn nor_does_any_reordering_of_aarch64() {
    assert_sound(&[AARCH64, PEEKS]);
}

#[test]
#[ignore = "slow: tests/orderings/run runs it"]
fn nor_does_any_with_more_steps_slabs_or_threads() {
    assert_sound(&[Case { budgets: X86_64.budgets, ..AARCH64 }, Case { budgets: AARCH64.budgets, ..PEEKS }]);
    assert_sound(&wider(AARCH64));
}

#[test]
fn every_part_of_the_protocol_is_needed() {
    use Flaw::*;
    for flaw in [NoFence, CpuReadTooEarly, NoBarrierBeforeCount, SuspendForgetsHolder, ForkWithoutLocks] {
        assert!(explore(X86_64, Some(flaw)).is_err(), "{flaw:?}");
    }
}

#[test]
fn aarch64_needs_every_barrier() {
    use Flaw::*;
    let of_names =
        [NoBarrierBeforeCount, NoBarrierAfterCount, NameLoadDoesNotAcquire, NameStoreDoesNotRelease];
    for flaw in of_names.into_iter().chain([LockDoesNotAcquire, UnlockDoesNotRelease]) {
        assert_eq!(explore(AARCH64, Some(flaw)), Err("a write was based on stale stacks"), "{flaw:?}");
    }
    for flaw in [CommitDoesNotRelease, PeekDoesNotAcquire] {
        assert_eq!(explore(PEEKS, Some(flaw)), Err("a peek saw a slot from before its commit"), "{flaw:?}");
        assert!(explore(Case { processor: Processor::X86_64, ..PEEKS }, Some(flaw)).is_ok(), "{flaw:?}");
    }
}

#[test]
fn a_second_fence_makes_up_for_one_that_the_kernel_loses() {
    let losing =
        |per_close| Case { budgets: &[(2, 1), (2, 1)], fences: Fences { to_lose: 1, per_close }, ..X86_64 };
    assert_eq!(explore(losing(1), None), Err("a write was based on stale stacks"));
    assert!(explore(losing(2), None).is_ok());
}
