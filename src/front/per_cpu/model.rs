//! An exhaustive check of the protocol by which slabs pass between CPUs, in a small model.
//!
//! Threads run sections, take slabs over, suspend and empty them, and fork. Between any two of their
//! steps the kernel may preempt or migrate any of them. Each CPU also has x86's store buffer, so a
//! store may be seen late. Leases are left out: a thread may go for any slab at any time, which
//! covers whatever the policy decides, however stale its information.
//!
//! A slab's stacks are modelled by a version. Every writer reads it and then stores the next, so an
//! object that is lost or doubled shows as a store of the wrong one.
//!
//! An older kernel has a *window* of one instruction, on its way back into a section, in which it forgets
//! a fence. The closing thread touches nothing until its last fence is over, so a section that survives
//! the first one either commits in time or is aborted by the second. The model assumes that the two do
//! not both land in that window: the second is sent only after the first has been answered.

use std::collections::HashSet;

const CPUS: u8 = 2;
const NO_NAME: u8 = u8::MAX;

/// A part of the protocol to leave out, to see that the check then fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    NoFence,
    /// The closing thread reads its CPU before it clears the name.
    CpuReadTooEarly,
    /// No barrier stands between clearing the name and counting the users.
    NoBarrierBeforeCount,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Word {
    Name(usize),
    Version(usize),
}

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
    name: u8,
    version: u8,
    /// How many writes there have truly been.
    writes: u8,
    locked: bool,
    holder: Option<u8>,
    suspended: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    threads: Vec<Thread>,
    slabs: Vec<Slab>,
    users: u8,
    fences: Fences,
    /// Each CPU's stores that others cannot see yet, oldest first.
    buffers: [Vec<(Word, u8)>; CPUS as usize],
}

type Outcome<T> = Result<T, &'static str>;

impl World {
    fn memory(&mut self, word: Word) -> &mut u8 {
        match word {
            Word::Name(slab) => &mut self.slabs[slab].name,
            Word::Version(slab) => &mut self.slabs[slab].version,
        }
    }

    fn load(&mut self, cpu: u8, word: Word) -> u8 {
        let buffered = self.buffers[cpu as usize].iter().rev().find(|(stored, _)| *stored == word);
        buffered.map(|&(_, value)| value).unwrap_or_else(|| *self.memory(word))
    }

    fn store(&mut self, cpu: u8, word: Word, value: u8) {
        self.buffers[cpu as usize].push((word, value));
    }

    fn barrier(&mut self, cpu: u8) {
        for (word, value) in std::mem::take(&mut self.buffers[cpu as usize]) {
            *self.memory(word) = value;
        }
    }

    fn write(&mut self, cpu: u8, slab: usize, version_read: u8) -> Outcome<()> {
        if version_read != self.slabs[slab].writes {
            return Err("a write was based on stale stacks");
        }
        self.slabs[slab].writes += 1;
        self.store(cpu, Word::Version(slab), version_read + 1);
        Ok(())
    }

    /// What the kernel does to a CPU that it switches or fences.
    fn interrupt(&mut self, cpu: u8) {
        self.barrier(cpu);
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
            if let Some(&(word, value)) = self.buffers[cpu as usize].first() {
                next.push(self.changed(|world| {
                    world.buffers[cpu as usize].remove(0);
                    *world.memory(word) = value;
                }));
            }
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
        for slab in (0..self.slabs.len()).filter(|&slab| thread.remembered != Some(slab)) {
            next.push(self.changed(|world| {
                if world.threads[index].remembered.replace(slab).is_none() {
                    world.barrier(cpu);
                    world.users += 1;
                }
            }));
        }
        if thread.slow_paths == 0 {
            return Ok(());
        }
        let slow = self.changed(|world| {
            world.threads[index].slow_paths -= 1;
            world.barrier(cpu);
        });
        for slab in (0..self.slabs.len()).filter(|&slab| !self.slabs[slab].locked) {
            let locked = slow.changed(|world| world.slabs[slab].locked = true);
            let early = flaw == Some(Flaw::CpuReadTooEarly) && self.slabs[slab].holder == Some(cpu);
            for aim in [Aim::HandTo(cpu), Aim::Empty, Aim::Trim] {
                next.push(locked.changed(|world| world.threads[index].at = At::Locked(slab, aim, early)));
            }
            next.push(locked.changed(|world| {
                world.store(cpu, Word::Name(slab), NO_NAME);
                world.slabs[slab].suspended = true;
                if flaw == Some(Flaw::SuspendForgetsHolder) {
                    world.slabs[slab].holder = None;
                }
                world.threads[index].at = At::Unlocking(slab);
            }));
        }
        if flaw == Some(Flaw::ForkWithoutLocks) || self.slabs.iter().all(|slab| !slab.locked) {
            next.push(slow.forked_by(index)?);
        }
        Ok(())
    }

    /// The child's world. The parent's goes on as if nothing had happened.
    fn forked_by(&self, index: usize) -> Outcome<Self> {
        let mut child = self.clone();
        (0..CPUS).for_each(|cpu| child.barrier(cpu));
        if child.threads.iter().any(|thread| matches!(thread.at, At::Changing(..))) {
            return Err("a child got a slab that was half changed");
        }
        for (_, thread) in child.threads.iter_mut().enumerate().filter(|&(other, _)| other != index) {
            *thread = Thread { cpu: None, at: At::Gone, remembered: None, sections: 0, slow_paths: 0 };
        }
        child.users = child.threads[index].remembered.is_some().into();
        Ok(child)
    }

    /// The world after a thread's fence has ordered memory and aborted nothing, if that can happen now.
    fn with_fence_lost(&self, index: usize) -> Option<Self> {
        let At::Fencing(slab, aim, left) = self.threads[index].at else { return None };
        let to_lose = self.fences.to_lose.checked_sub(1)?;
        Some(self.changed(|world| {
            (0..CPUS).for_each(|cpu| world.barrier(cpu));
            (world.fences.to_lose, world.threads[index].at) = (to_lose, after_fence(slab, aim, left));
        }))
    }

    /// The next step of a thread that is in the middle of something.
    fn step(&mut self, index: usize, cpu: u8, flaw: Option<Flaw>) -> Outcome<At> {
        let Thread { at, remembered, .. } = self.threads[index];
        let own = remembered.unwrap_or(0);
        Ok(match at {
            At::ReadCpu(read) if self.load(cpu, Word::Name(own)) == read => At::Matched,
            At::Matched => At::ReadVersion(self.load(cpu, Word::Version(own))),
            At::ReadVersion(version) => self.write(cpu, own, version).map(|()| At::Rest)?,
            At::Locked(slab, aim, early) => {
                self.store(cpu, Word::Name(slab), NO_NAME);
                At::Cleared(slab, aim, early)
            }
            At::Cleared(slab, aim, early)
                if early || self.slabs[slab].holder.is_none_or(|holder| holder == cpu) =>
            {
                At::Closed(slab, aim)
            }
            At::Cleared(slab, aim, _) => At::Counting(slab, aim),
            At::Counting(slab, aim) => {
                if flaw != Some(Flaw::NoBarrierBeforeCount) {
                    self.barrier(cpu);
                }
                match (self.users == u8::from(remembered.is_some()), aim) {
                    (true, _) => At::Closed(slab, aim),
                    (false, Aim::Trim) => At::Opening(slab),
                    (false, _) => At::Fencing(slab, aim, self.fences.per_close),
                }
            }
            At::Fencing(slab, aim, left) => {
                self.barrier(cpu);
                if let Some(holder) = self.slabs[slab].holder.filter(|_| flaw != Some(Flaw::NoFence)) {
                    self.interrupt(holder);
                }
                after_fence(slab, aim, left)
            }
            At::Closed(slab, aim) => At::Changing(slab, aim, self.load(cpu, Word::Version(slab))),
            At::Changing(slab, aim, version) => {
                self.write(cpu, slab, version)?;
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
                    self.store(cpu, Word::Name(slab), holder);
                }
                At::Unlocking(slab)
            }
            At::Unlocking(slab) => {
                self.barrier(cpu);
                self.slabs[slab].locked = false;
                At::Rest
            }
            At::ReadCpu(_) | At::Rest | At::Gone => At::Rest,
        })
    }
}

fn after_fence(slab: usize, aim: Aim, left: u8) -> At {
    if left > 1 { At::Fencing(slab, aim, left - 1) } else { At::Closed(slab, aim) }
}

/// Visits every state that threads with these counts of sections and slow paths can reach, and says
/// how many there are. The first slab starts with the first CPU.
fn explore(budgets: &[(u8, u8)], slabs: usize, fences: Fences, flaw: Option<Flaw>) -> Outcome<usize> {
    let thread =
        |&(sections, slow_paths)| Thread { cpu: None, at: At::Rest, remembered: None, sections, slow_paths };
    let unused = Slab { name: NO_NAME, version: 0, writes: 0, locked: false, holder: None, suspended: false };
    let (threads, mut slabs) = (budgets.iter().map(thread).collect(), vec![unused; slabs]);
    (slabs[0].name, slabs[0].holder) = (0, Some(0));
    let first = World { threads, slabs, users: 0, fences, buffers: Default::default() };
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
        pending.extend(next.drain(..).filter(|world| seen.insert(world.clone())));
    }
    Ok(seen.len())
}

#[test]
fn no_interleaving_loses_or_doubles_an_object() {
    for (budgets, slabs) in
        [(&[(2, 2), (2, 1)][..], 1), (&[(1, 1), (1, 1)], 2), (&[(1, 1), (1, 1), (1, 0)], 1)]
    {
        let states = explore(budgets, slabs, SOUND, None).unwrap();
        println!("{budgets:?} over {slabs} slabs: {states} states");
        assert!(states > 10_000);
    }
}

#[test]
fn every_part_of_the_protocol_is_needed() {
    use Flaw::*;
    for flaw in [NoFence, CpuReadTooEarly, NoBarrierBeforeCount, SuspendForgetsHolder, ForkWithoutLocks] {
        assert!(explore(&[(2, 2), (2, 1)], 1, SOUND, Some(flaw)).is_err(), "{flaw:?}");
    }
}

#[test]
fn a_second_fence_makes_up_for_one_that_the_kernel_loses() {
    let with = |per_close| explore(&[(2, 1), (2, 1)], 1, Fences { to_lose: 1, per_close }, None);
    assert_eq!(with(1), Err("a write was based on stale stacks"));
    assert!(with(2).is_ok());
}
