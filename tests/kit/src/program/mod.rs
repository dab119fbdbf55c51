//! Random programs, one for each [`Kind`] and seed, as operations on numbered slots.
//!
//! A program is plain data, and touches no memory of its blocks. [`Program::operations`] gives it as
//! one sequence. For real threads it is also a series of *acts*: in each, every thread plays a *lane*
//! of its own slots. Threads meet after every act, and may then swap lanes, so that one frees what
//! another allocated.

mod operation;
mod phases;
mod roles;

use std::collections::VecDeque;
use std::iter::Sum;

pub use self::operation::{Bytes, Operation, Slot, Writes};
use self::phases::Phases;
use self::roles::Roles;
use crate::Random;

const KIB: f64 = 1024.0;
const MIB: f64 = 1024.0 * KIB;

/// A family of programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Working sets of blocks from a few bytes to 96 MiB follow one another.
    Phases,
    /// Dense and sparse blocks of 32 KiB to 200 MiB take turns, with pauses and an idle ending.
    Roles,
}

/// A thread's number, below [`Program::threads`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread(pub usize);

/// The size of some live blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    /// What was asked for.
    pub allocated: Bytes,
    /// What was written of it. A short write into a role's block counts as a page of 4 KiB.
    pub written: Bytes,
}

impl Footprint {
    fn max(self, other: Self) -> Self {
        Self { allocated: self.allocated.max(other.allocated), written: self.written.max(other.written) }
    }
}

impl Sum for Footprint {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            allocated: Bytes(sum.allocated.0 + part.allocated.0),
            written: Bytes(sum.written.0 + part.written.0),
        })
    }
}

/// One random program. It frees every block before it ends.
#[derive(Clone, Debug)]
pub struct Program {
    shape: Shape,
    plot: Plot,
}

/// What programs of both kinds have.
#[derive(Clone, Copy, Debug)]
struct Shape {
    seed: u64,
    length: f64,
    scale: f64,
    threads: usize,
}

#[derive(Clone, Debug)]
enum Plot {
    Phases(Phases),
    Roles(Roles),
}

/// What all threads do between two meetings.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Act {
    scene: Scene,
    /// Thread `t` plays lane `t + shift`, modulo their number.
    shift: usize,
}

#[derive(Clone, Copy, Debug)]
enum Scene {
    Phases(phases::Scene),
    Roles(roles::Scene),
}

impl Program {
    /// The program of this kind and seed, at length 1 and scale 1.
    pub fn new(kind: Kind, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let threads = random.pick(match kind {
            Kind::Phases => &[1, 1, 1, 2, 2, 4],
            Kind::Roles => &[1, 2],
        });
        let plot = match kind {
            Kind::Phases => Plot::Phases(Phases::draw(&mut random, threads)),
            Kind::Roles => Plot::Roles(Roles::draw(&mut random)),
        };
        Self { shape: Shape { seed, length: 1.0, scale: 1.0, threads }, plot }
    }

    /// Multiplies the number of rounds, of which there are at least two. Below 1, phases also do less,
    /// on fewer blocks: at 0.01 they have some ten thousand operations.
    pub fn length(mut self, factor: f64) -> Self {
        assert!(factor > 0.0);
        self.shape.length = factor;
        self
    }

    /// Multiplies every size and stride by `factor`. The operations are otherwise the same.
    pub fn scale(mut self, factor: f64) -> Self {
        assert!(factor > 0.0);
        self.shape.scale = factor;
        self
    }

    /// The number of threads, and of lanes.
    pub fn threads(&self) -> usize {
        self.shape.threads
    }

    /// The whole program as one sequence, in which the threads take turns of random length.
    pub fn operations(&self) -> impl Iterator<Item = (Thread, Operation)> {
        let (mut lanes, mut random) = (self.lanes(), Random::new(!self.shape.seed));
        self.acts().into_iter().flat_map(move |act| {
            let mut scripts = vec![VecDeque::new(); self.threads()];
            for (thread, script) in scripts.iter_mut().enumerate() {
                lanes[self.lane_of(Thread(thread), act)]
                    .play(act, &mut |operation| script.push_back(operation));
            }
            let mut merged = Vec::new();
            while scripts.iter().any(|script| !script.is_empty()) {
                let thread = random.below(self.threads());
                let turn = (random.between(1.0, 200.0) as usize).min(scripts[thread].len());
                merged.extend(scripts[thread].drain(..turn).map(|operation| (Thread(thread), operation)));
            }
            merged
        })
    }

    /// The most that can be live at once, however the threads interleave.
    pub fn peak(&self) -> Footprint {
        let mut lanes = self.lanes();
        let peak_in = |act| lanes.iter_mut().map(|lane| lane.play(act, &mut |_| ())).sum();
        self.acts().into_iter().map(peak_in).fold(Footprint::default(), Footprint::max)
    }

    /// Each lane, before the first act.
    pub(crate) fn lanes(&self) -> Vec<Lane<'_>> {
        let lane = |number| Lane {
            ledger: Ledger::new(self.shape, number),
            blocks: match &self.plot {
                Plot::Phases(phases) => Blocks::Phases(phases::Blocks::new(phases, self.shape, number)),
                Plot::Roles(roles) => Blocks::Roles(roles::Blocks::new(roles)),
            },
        };
        (0..self.threads()).map(lane).collect()
    }

    pub(crate) fn acts(&self) -> Vec<Act> {
        match &self.plot {
            Plot::Phases(phases) => phases.acts(self.shape),
            Plot::Roles(roles) => roles.acts(self.shape),
        }
    }

    /// The index of the lane that `thread` plays in `act`.
    pub(crate) fn lane_of(&self, thread: Thread, act: Act) -> usize {
        (thread.0 + act.shift) % self.threads()
    }
}

impl Shape {
    fn rounds(self, usual: f64) -> usize {
        (usual * self.length).ceil().max(2.0) as usize
    }

    fn scaled(self, bytes: u32) -> Bytes {
        let exact = f64::from(bytes) * self.scale;
        Bytes(exact as usize + usize::from((exact as usize as f64) < exact))
    }
}

/// The blocks that one thread works on at a time.
pub(crate) struct Lane<'a> {
    ledger: Ledger,
    blocks: Blocks<'a>,
}

enum Blocks<'a> {
    Phases(phases::Blocks<'a>),
    Roles(roles::Blocks<'a>),
}

impl Lane<'_> {
    /// Hands the lane's operations in `act` to `sink`. Returns the most that it had live.
    pub(crate) fn play(&mut self, act: Act, sink: &mut impl FnMut(Operation)) -> Footprint {
        let ledger = &mut self.ledger;
        ledger.peak = ledger.live;
        match (&mut self.blocks, act.scene) {
            (Blocks::Phases(blocks), Scene::Phases(scene)) => blocks.play(scene, ledger, sink),
            (Blocks::Roles(blocks), Scene::Roles(scene)) => blocks.play(scene, ledger, sink),
            _ => panic!("the act is of another program"),
        }
        ledger.peak
    }
}

/// A lane's slots, and the size of what is in them.
struct Ledger {
    shape: Shape,
    lane: usize,
    empty_slots: Vec<u32>,
    slots: u32,
    live: Footprint,
    /// In the current act.
    peak: Footprint,
}

impl Ledger {
    fn new(shape: Shape, lane: usize) -> Self {
        let nothing = Footprint::default();
        Self { shape, lane, empty_slots: Vec::new(), slots: 0, live: nothing, peak: nothing }
    }

    /// The lane's own index of an empty slot.
    fn take_index(&mut self) -> u32 {
        let index = self.empty_slots.pop().unwrap_or(self.slots);
        self.slots = self.slots.max(index + 1);
        index
    }

    fn slot(&self, index: u32) -> Slot {
        Slot(index as usize * self.shape.threads + self.lane)
    }

    /// Counts a block that changes from `old` to `new`. An empty footprint stands for no block.
    fn replace(&mut self, old: Footprint, new: Footprint) {
        self.live.allocated.0 = self.live.allocated.0 + new.allocated.0 - old.allocated.0;
        self.live.written.0 = self.live.written.0 + new.written.0 - old.written.0;
        self.peak = self.peak.max(self.live);
    }

    fn allocate(&mut self, index: u32, size: Bytes, align: Bytes, zeroed: bool) -> Operation {
        self.replace(Footprint::default(), Footprint { allocated: size, written: Bytes(0) });
        // No program asks for an alignment far above the size, or above that of a huge page.
        let natural = Bytes((1 << size.0.ilog2()).clamp(8, 2 << 20));
        Operation::Allocate { slot: self.slot(index), size, align: align.min(natural), zeroed }
    }

    fn resize(&mut self, index: u32, old: Footprint, new: Footprint) -> Operation {
        // A `realloc` that moves holds both blocks for a moment, but need not copy their pages.
        self.peak.allocated = self.peak.allocated.max(Bytes(self.live.allocated.0 + new.allocated.0));
        self.replace(old, new);
        Operation::Resize { slot: self.slot(index), size: new.allocated }
    }

    fn free(&mut self, index: u32, block: Footprint) -> Operation {
        self.replace(block, Footprint::default());
        self.empty_slots.push(index);
        Operation::Free { slot: self.slot(index) }
    }
}
