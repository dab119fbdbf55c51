//! Programs that cycle through a few *phases*.
//!
//! Each phase draws its sizes, alignment, share written, order of frees and survivors from the seed,
//! and has three acts: it fills a working set, works on it, and clears it. A phase's survivors live
//! until it comes round again, so the live size does not grow with the program's length.

use std::collections::VecDeque;

use super::{Act, Bytes, Footprint, KIB, Ledger, MIB, Operation, Shape, Slot, Writes};
use crate::Random;

/// The cycles through its phases that a program of length 1 makes.
const CYCLES: f64 = 3.0;
/// The effort of a program of length 1, in calls to the allocator. It sets the running time.
const EFFORT: f64 = 1.8e6;
/// Writing this many bytes counts as the effort of one call.
const BYTES_PER_CALL: f64 = 700.0;
/// The most blocks in the working sets of all lanes together.
const MOST_BLOCKS: f64 = 100e3;

#[derive(Clone, Debug)]
pub struct Phases(Vec<Phase>);

#[derive(Clone, Copy, Debug)]
pub struct Scene {
    phase: usize,
    part: Part,
}

#[derive(Clone, Copy, Debug)]
enum Part {
    Fill,
    Work,
    Clear,
    End,
}

#[derive(Clone, Copy, Debug)]
struct Phase {
    work: Work,
    /// Each doubling between these sizes is equally likely.
    sizes: (f64, f64),
    /// The bytes that one lane's working set may hold.
    budget: f64,
    align: Align,
    /// The chance that a block is zeroed.
    zeroed: f64,
    /// The share of a block that is written, from its start.
    written: f64,
    order: Order,
    /// The chance that a block outlives the phase.
    survivors: f64,
    /// Whether sizes change by a new block and a copy, and not by `realloc`.
    by_copy: bool,
    /// Whether the next thread clears the working set.
    handed_on: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    /// Frees the whole working set and builds it again.
    Rebuild,
    /// Replaces one block at a time.
    Replace,
    /// Makes a block and frees it at once, beside a small working set.
    Scratch,
    /// Gives one block at a time another size.
    Resize,
    /// Grows a buffer in `steps` equal pieces, or else by `factor`, and may then cut it down.
    Grow { steps: Option<f64>, factor: f64, shrinks: bool },
}

#[derive(Clone, Copy, Debug)]
enum Align {
    To(usize),
    ToSize,
}

#[derive(Clone, Copy, Debug)]
enum Order {
    Oldest,
    Newest,
    Random,
}

impl Phase {
    fn draw(random: &mut Random, budget: f64, threads: usize) -> Self {
        let grow = Work::Grow {
            steps: random.chance(0.5).then_some(random.between(10.0, 200.0)),
            factor: random.pick(&[1.125, 1.5, 2.0]),
            shrinks: random.chance(0.4),
        };
        let (rebuild, replace, scratch) = (Work::Rebuild, Work::Replace, Work::Scratch);
        let work =
            random.pick(&[rebuild, rebuild, replace, replace, scratch, scratch, Work::Resize, grow, grow]);
        let (low, high) = random.pick(&[(16.0, KIB), (KIB, 256.0 * KIB), (256.0 * KIB, 8.0 * MIB)]);
        let is_lone = work == scratch || work == grow;
        let largest = if is_lone && random.chance(0.6) {
            random.between(16.0 * MIB, 96.0 * MIB) / threads as f64
        } else {
            random.between(low, high).min(budget / 2.0)
        };
        let (usual, line, page) = (Align::To(8), Align::To(64), Align::To(4096));
        Self {
            work,
            sizes: ((largest / random.pick(&[1.0, 1.3, 4.0, 16.0, 256.0])).max(1.0), largest),
            budget: if is_lone { budget / 8.0 } else { budget * random.between(0.3, 1.0) },
            align: random.pick(&[usual, usual, usual, usual, usual, line, page, Align::ToSize]),
            zeroed: random.pick(&[0.0, 0.0, 0.3, 1.0]),
            written: random.pick(&[1.0, 1.0, 1.0, 1.0, 0.5, 0.1, 0.01]),
            order: random.pick(&[Order::Oldest, Order::Newest, Order::Random, Order::Random]),
            survivors: random.pick(&[0.0, 0.0, 0.01, 0.05, 0.2]),
            by_copy: random.chance(0.5),
            handed_on: random.chance(0.4),
        }
    }
}

impl Phases {
    pub fn draw(random: &mut Random, threads: usize) -> Self {
        let budget = random.between(16.0 * MIB, 160.0 * MIB) / threads as f64;
        Self((0..1 + random.below(4)).map(|_| Phase::draw(random, budget, threads)).collect())
    }

    pub(super) fn acts(&self, shape: Shape) -> Vec<Act> {
        let act = |phase, part, shift| Act { scene: super::Scene::Phases(Scene { phase, part }), shift };
        let (mut acts, mut shift) = (Vec::new(), 0);
        for phase in (0..shape.rounds(CYCLES)).flat_map(|_| 0..self.0.len()) {
            acts.extend([act(phase, Part::Fill, shift), act(phase, Part::Work, shift)]);
            shift += usize::from(self.0[phase].handed_on);
            acts.push(act(phase, Part::Clear, shift));
        }
        acts.push(act(0, Part::End, 0));
        acts
    }
}

/// A live block, with its sizes before scaling. It is small because a lane holds many.
#[derive(Clone, Copy)]
struct Block {
    index: u32,
    size: u32,
    written: u32,
}

/// The live blocks of one lane.
pub struct Blocks<'a> {
    phases: &'a [Phase],
    random: Random,
    /// Oldest first.
    working_set: VecDeque<Block>,
    working_bytes: f64,
    /// By phase.
    survivors: Vec<Vec<Block>>,
}

impl<'a> Blocks<'a> {
    pub(super) fn new(Phases(phases): &'a Phases, shape: Shape, lane: usize) -> Self {
        Self {
            phases,
            random: Random::new(Random::new(shape.seed).bits() ^ lane as u64),
            working_set: VecDeque::new(),
            working_bytes: 0.0,
            survivors: vec![Vec::new(); phases.len()],
        }
    }

    pub(super) fn play(&mut self, scene: Scene, ledger: &mut Ledger, sink: &mut impl FnMut(Operation)) {
        let (phases, share) = (self.phases, ledger.shape.length.min(1.0) / ledger.shape.threads as f64);
        let mut player = Player {
            phase: phases[scene.phase],
            effort_left: EFFORT * share / (CYCLES * phases.len() as f64),
            most_blocks: (MOST_BLOCKS * share).ceil() as usize,
            lane: self,
            ledger,
            sink,
        };
        match scene.part {
            Part::Fill => player.fill(),
            Part::Work => player.work(),
            Part::Clear => player.clear(scene.phase),
            Part::End => (0..phases.len()).for_each(|phase| player.free_survivors(phase)),
        }
    }
}

/// A lane during one act.
struct Player<'a, 'p, Sink> {
    lane: &'a mut Blocks<'p>,
    ledger: &'a mut Ledger,
    sink: &'a mut Sink,
    phase: Phase,
    effort_left: f64,
    most_blocks: usize,
}

impl<Sink: FnMut(Operation)> Player<'_, '_, Sink> {
    fn fill(&mut self) {
        while self.lane.working_set.len() < self.most_blocks {
            let size = self.draw_size();
            if self.lane.working_bytes + f64::from(size) > self.phase.budget {
                return;
            }
            let block = self.make(size);
            self.keep(block);
        }
    }

    fn work(&mut self) {
        while self.effort_left > 0.0 {
            self.effort_left -= 1.0;
            match self.phase.work {
                Work::Rebuild => {
                    while self.free_one() {}
                    self.fill();
                }
                Work::Replace => {
                    self.free_one();
                    self.fill();
                }
                Work::Scratch => {
                    let size = self.draw_size();
                    let block = self.make(size);
                    self.free(block);
                }
                Work::Resize => self.resize_one(),
                Work::Grow { steps, factor, shrinks } => self.grow_one(steps, factor, shrinks),
            }
        }
    }

    fn clear(&mut self, phase: usize) {
        self.free_survivors(phase);
        while let Some(block) = self.take() {
            if self.lane.random.chance(self.phase.survivors) {
                self.lane.survivors[phase].push(block);
            } else {
                self.free(block);
            }
        }
    }

    fn free_survivors(&mut self, phase: usize) {
        while let Some(block) = self.lane.survivors[phase].pop() {
            self.free(block);
        }
    }

    fn resize_one(&mut self) {
        let Some(block) = self.take() else { return self.fill() };
        let room = (self.phase.budget - self.lane.working_bytes) as u32;
        let size = self.draw_size().min(room.max(block.size));
        let block = self.resize(block, size);
        self.keep(block);
    }

    fn grow_one(&mut self, steps: Option<f64>, factor: f64, shrinks: bool) {
        let full = self.draw_size();
        let piece = steps.map(|steps| (f64::from(full) / steps).ceil() as u32);
        let mut block = self.make(piece.unwrap_or(16).min(full));
        while block.size < full {
            let size = match piece {
                // Once the effort is spent, the buffer reaches its full size in a few long steps.
                Some(piece) if self.effort_left > 0.0 => block.size + piece,
                Some(_) => 2 * block.size,
                None => (f64::from(block.size) * factor) as u32,
            };
            block = self.resize(block, size.min(full));
        }
        if shrinks {
            let size = (f64::from(full) * self.lane.random.between(0.1, 0.9)).ceil();
            block = self.resize(block, size as u32);
        }
        if f64::from(block.size) > self.phase.budget {
            return self.free(block);
        }
        while self.lane.working_bytes + f64::from(block.size) > self.phase.budget
            || self.lane.working_set.len() >= self.most_blocks
        {
            self.free_one();
        }
        self.keep(block);
    }

    fn draw_size(&mut self) -> u32 {
        self.lane.random.between(self.phase.sizes.0, self.phase.sizes.1) as u32
    }

    fn keep(&mut self, block: Block) {
        self.lane.working_bytes += f64::from(block.size);
        self.lane.working_set.push_back(block);
    }

    /// Takes the next block out of the working set, in the phase's order.
    fn take(&mut self) -> Option<Block> {
        let Blocks { working_set, working_bytes, random, .. } = self.lane;
        let block = match self.phase.order {
            Order::Oldest => working_set.pop_front(),
            Order::Newest => working_set.pop_back(),
            Order::Random => working_set.swap_remove_back(random.below(working_set.len())),
        }?;
        *working_bytes -= f64::from(block.size);
        Some(block)
    }

    fn free_one(&mut self) -> bool {
        self.take().map(|block| self.free(block)).is_some()
    }

    fn make(&mut self, size: u32) -> Block {
        let block = self.allocate(size);
        self.write(block)
    }

    fn allocate(&mut self, size: u32) -> Block {
        let block = Block { index: self.ledger.take_index(), size, written: 0 };
        let align = match self.phase.align {
            Align::To(align) => align,
            Align::ToSize => usize::MAX,
        };
        let zeroed = self.lane.random.chance(self.phase.zeroed);
        if zeroed {
            // Clearing a block is several times as fast as faulting it in.
            self.effort_left -= f64::from(block.size) / (4.0 * BYTES_PER_CALL);
        }
        self.effort_left -= 1.0;
        let size = self.scaled(size);
        (self.sink)(self.ledger.allocate(block.index, size, Bytes(align), zeroed));
        block
    }

    fn write(&mut self, old: Block) -> Block {
        let end = ((f64::from(old.size) * self.phase.written) as u32).max(old.written).max(1);
        self.effort_left -= f64::from(end - old.written) / BYTES_PER_CALL;
        let writes = Writes { start: self.scaled(old.written), end: self.scaled(end), stride: None };
        let slot = self.slot(old);
        (self.sink)(Operation::Write { slot, writes });
        self.count_written(old, end)
    }

    fn resize(&mut self, old: Block, size: u32) -> Block {
        let kept = old.written.min(size);
        self.effort_left -= f64::from(kept) / BYTES_PER_CALL;
        let new = if self.phase.by_copy {
            let new = self.allocate(size);
            let (from, to, length) = (self.slot(old), self.slot(new), self.scaled(kept));
            (self.sink)(Operation::Copy { from, to, length });
            let new = self.count_written(new, kept);
            self.free(old);
            new
        } else {
            let new = Block { size, written: kept, ..old };
            self.effort_left -= 2.0;
            let [before, after] = [old, new].map(|block| self.footprint(block));
            (self.sink)(self.ledger.resize(old.index, before, after));
            new
        };
        self.write(new)
    }

    fn free(&mut self, block: Block) {
        self.effort_left -= 1.0;
        let footprint = self.footprint(block);
        (self.sink)(self.ledger.free(block.index, footprint));
    }

    fn count_written(&mut self, old: Block, written: u32) -> Block {
        let new = Block { written, ..old };
        self.ledger.replace(self.footprint(old), self.footprint(new));
        new
    }

    fn footprint(&self, block: Block) -> Footprint {
        Footprint { allocated: self.scaled(block.size), written: self.scaled(block.written) }
    }

    fn slot(&self, block: Block) -> Slot {
        self.ledger.slot(block.index)
    }

    fn scaled(&self, bytes: u32) -> Bytes {
        self.ledger.shape.scaled(bytes)
    }
}
