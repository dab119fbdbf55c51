//! Random ordinary programs, one for each seed, as operations on numbered slots.
//!
//! A program cycles through a few *phases*. Each phase draws its sizes, alignment, share written,
//! order of frees and survivors from the seed, and has three *acts*: it fills a working set, works
//! on it, and clears it. Each thread plays a *lane* of its own slots. Threads meet after every act,
//! and may then swap lanes, so that one frees what another allocated.
//!
//! A phase's survivors live until it comes round again, so the live size does not grow with the
//! program's length. This file uses nothing but `std`, and touches no memory of the blocks.

#![allow(dead_code, reason = "each user of the generator needs a part of it")]

use std::collections::VecDeque;

const KIB: f64 = 1024.0;
const MIB: f64 = 1024.0 * KIB;

/// The cycles through its phases that a program of length 1 makes.
const CYCLES: f64 = 3.0;
/// The effort of a program of length 1, in calls to the allocator. It sets the running time.
const EFFORT: f64 = 1.8e6;
/// Writing this many bytes counts as the effort of one call.
const BYTES_PER_CALL: f64 = 700.0;
/// The most blocks in the working sets of all lanes together.
const MOST_BLOCKS: f64 = 100e3;

/// A size, an alignment or an offset in a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub usize);

/// A place for one block. Numbers are small and reused, and no two lanes share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub usize);

/// A thread's number, below [`Program::threads`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread(pub usize);

/// One step of a program. Sizes are never zero, and no block is used outside its life or size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Puts a new block in an empty slot.
    Allocate { slot: Slot, size: Bytes, align: Bytes, zeroed: bool },
    /// Writes the block's bytes from where earlier writes ended up to `end`.
    Write { slot: Slot, end: Bytes },
    /// Calls `realloc`.
    Resize { slot: Slot, size: Bytes },
    /// Copies the first `length` bytes, all of them written, to a block that was just allocated.
    Copy { from: Slot, to: Slot, length: Bytes },
    /// Empties the slot.
    Free { slot: Slot },
}

/// One random program. It frees every block before it ends.
#[derive(Clone, Debug)]
pub struct Program {
    seed: u64,
    length: f64,
    scale: f64,
    threads: usize,
    phases: Vec<Phase>,
}

/// What all threads do between two meetings.
#[derive(Clone, Copy, Debug)]
pub struct Act {
    phase: usize,
    part: Part,
    /// Thread `t` plays lane `t + shift`, modulo their number.
    shift: usize,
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

impl Program {
    /// The program of this seed, at length 1 and scale 1.
    pub fn new(seed: u64) -> Self {
        let mut random = Random(seed);
        let threads = random.pick(&[1, 1, 1, 2, 2, 4]);
        let budget = random.between(16.0 * MIB, 160.0 * MIB) / threads as f64;
        let phases = (0..1 + random.below(4)).map(|_| Phase::draw(&mut random, budget, threads)).collect();
        Self { seed, length: 1.0, scale: 1.0, threads, phases }
    }

    /// Runs `factor` times as long. Above 1 it makes more cycles through the same phases. Below 1 it
    /// also does less in each, on fewer blocks: at 0.01 a program has some ten thousand operations.
    pub fn length(self, factor: f64) -> Self {
        assert!(factor > 0.0);
        Self { length: factor, ..self }
    }

    /// Multiplies every size by `factor`. The operations are otherwise the same.
    pub fn scale(self, factor: f64) -> Self {
        assert!(factor > 0.0);
        Self { scale: factor, ..self }
    }

    /// The number of threads, and of lanes.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Each lane, before the first act.
    pub fn lanes(&self) -> Vec<Lane<'_>> {
        (0..self.threads).map(|number| Lane::new(self, number)).collect()
    }

    /// The acts, in order.
    pub fn acts(&self) -> impl Iterator<Item = Act> {
        let cycles = (CYCLES * self.length).ceil().max(2.0) as usize;
        let mut shift = 0;
        let phases = (0..self.phases.len()).cycle().take(cycles * self.phases.len());
        let acts = phases.flat_map(move |phase| {
            let before = shift;
            shift += usize::from(self.phases[phase].handed_on);
            [(Part::Fill, before), (Part::Work, before), (Part::Clear, shift)].map(|(part, shift)| Act {
                phase,
                part,
                shift,
            })
        });
        acts.chain([Act { phase: 0, part: Part::End, shift: 0 }])
    }

    /// The index of the lane that `thread` plays in `act`.
    pub fn lane_of(&self, thread: Thread, act: Act) -> usize {
        (thread.0 + act.shift) % self.threads
    }

    /// The whole program as one sequence, in which the threads take turns of random length.
    pub fn operations(&self) -> impl Iterator<Item = (Thread, Operation)> {
        let (mut lanes, mut random) = (self.lanes(), Random(!self.seed));
        self.acts().flat_map(move |act| {
            let mut scripts = vec![VecDeque::new(); self.threads];
            for (thread, script) in scripts.iter_mut().enumerate() {
                lanes[self.lane_of(Thread(thread), act)]
                    .play(act, &mut |operation| script.push_back(operation));
            }
            let mut merged = Vec::new();
            while scripts.iter().any(|script| !script.is_empty()) {
                let thread = random.below(self.threads);
                let turn = (random.between(1.0, 200.0) as usize).min(scripts[thread].len());
                merged.extend(scripts[thread].drain(..turn).map(|operation| (Thread(thread), operation)));
            }
            merged
        })
    }

    /// The most bytes that can be allocated at once, however the threads interleave.
    pub fn peak_live(&self) -> Bytes {
        let mut lanes = self.lanes();
        let peak_in = |act| lanes.iter_mut().map(|lane| lane.play(act, &mut |_| ()).0).sum();
        Bytes(self.acts().map(peak_in).max().unwrap_or(0))
    }

    fn scaled(&self, bytes: u32) -> Bytes {
        let exact = f64::from(bytes) * self.scale;
        Bytes(exact as usize + usize::from((exact as usize as f64) < exact))
    }
}

/// A live block, with its sizes before scaling. It is small because a lane holds many.
#[derive(Clone, Copy)]
struct Block {
    index: u32,
    size: u32,
    written: u32,
}

/// The blocks that one thread works on at a time.
pub struct Lane<'a> {
    program: &'a Program,
    number: usize,
    random: Random,
    /// Oldest first.
    working_set: VecDeque<Block>,
    working_bytes: f64,
    /// By phase.
    survivors: Vec<Vec<Block>>,
    empty_slots: Vec<u32>,
    slots: u32,
    live: Bytes,
}

impl<'a> Lane<'a> {
    fn new(program: &'a Program, number: usize) -> Self {
        Self {
            program,
            number,
            random: Random(Random(program.seed).next() ^ number as u64),
            working_set: VecDeque::new(),
            working_bytes: 0.0,
            survivors: vec![Vec::new(); program.phases.len()],
            empty_slots: Vec::new(),
            slots: 0,
            live: Bytes(0),
        }
    }

    /// Hands the lane's operations in `act` to `sink`. Returns the most bytes that it had live.
    pub fn play(&mut self, act: Act, sink: &mut impl FnMut(Operation)) -> Bytes {
        let program = self.program;
        let share = program.length.min(1.0) / program.threads as f64;
        let mut player = Player {
            phase: program.phases[act.phase],
            effort_left: EFFORT * share / (CYCLES * program.phases.len() as f64),
            most_blocks: (MOST_BLOCKS * share).ceil() as usize,
            peak: self.live,
            lane: self,
            sink,
        };
        match act.part {
            Part::Fill => player.fill(),
            Part::Work => player.work(),
            Part::Clear => player.clear(act.phase),
            Part::End => (0..program.phases.len()).for_each(|phase| player.free_survivors(phase)),
        }
        player.peak
    }
}

/// A lane during one act.
struct Player<'a, 'p, Sink> {
    lane: &'a mut Lane<'p>,
    sink: &'a mut Sink,
    phase: Phase,
    effort_left: f64,
    most_blocks: usize,
    peak: Bytes,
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
        let Lane { working_set, working_bytes, random, .. } = self.lane;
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
        let index = self.lane.empty_slots.pop().unwrap_or(self.lane.slots);
        self.lane.slots = self.lane.slots.max(index + 1);
        let (block, size) = (Block { index, size, written: 0 }, self.scaled(size));
        // No program asks for an alignment far above the size, or above that of a huge page.
        let natural = (1 << size.0.ilog2()).clamp(8, 2 << 20);
        let align = match self.phase.align {
            Align::To(align) => align.min(natural),
            Align::ToSize => natural,
        };
        let zeroed = self.lane.random.chance(self.phase.zeroed);
        if zeroed {
            // Clearing a block is several times as fast as faulting it in.
            self.effort_left -= f64::from(block.size) / (4.0 * BYTES_PER_CALL);
        }
        self.count(Bytes(0), size);
        self.emit(Operation::Allocate { slot: self.slot(block), size, align: Bytes(align), zeroed });
        block
    }

    fn write(&mut self, block: Block) -> Block {
        let end = ((f64::from(block.size) * self.phase.written) as u32).max(block.written).max(1);
        self.effort_left -= f64::from(end - block.written) / BYTES_PER_CALL;
        self.emit(Operation::Write { slot: self.slot(block), end: self.scaled(end) });
        Block { written: end, ..block }
    }

    fn resize(&mut self, old: Block, size: u32) -> Block {
        let kept = old.written.min(size);
        self.effort_left -= f64::from(kept) / BYTES_PER_CALL;
        let new = if self.phase.by_copy {
            let new = self.allocate(size);
            self.emit(Operation::Copy {
                from: self.slot(old),
                to: self.slot(new),
                length: self.scaled(kept),
            });
            self.free(old);
            new
        } else {
            // A `realloc` that moves holds both blocks for a moment.
            self.count(Bytes(0), self.scaled(size));
            self.count(self.scaled(old.size), Bytes(0));
            self.emit(Operation::Resize { slot: self.slot(old), size: self.scaled(size) });
            Block { size, ..old }
        };
        self.write(Block { written: kept, ..new })
    }

    fn free(&mut self, block: Block) {
        self.count(self.scaled(block.size), Bytes(0));
        self.lane.empty_slots.push(block.index);
        self.emit(Operation::Free { slot: self.slot(block) });
    }

    fn emit(&mut self, operation: Operation) {
        (self.sink)(operation);
    }

    /// Accounts for one call to the allocator.
    fn count(&mut self, freed: Bytes, allocated: Bytes) {
        self.effort_left -= 1.0;
        self.lane.live = Bytes(self.lane.live.0 - freed.0 + allocated.0);
        self.peak = self.peak.max(self.lane.live);
    }

    fn slot(&self, block: Block) -> Slot {
        Slot(block.index as usize * self.lane.program.threads + self.lane.number)
    }

    fn scaled(&self, bytes: u32) -> Bytes {
        self.lane.program.scaled(bytes)
    }
}

/// A counter, scrambled by two folded multiplications.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let fold = |value: u64| {
            let product = u128::from(value) * u128::from(GOLDEN);
            (product >> 64) as u64 ^ product as u64
        };
        self.0 = self.0.wrapping_add(GOLDEN);
        fold(fold(self.0))
    }

    fn fraction(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1_u64 << 53) as f64
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.fraction() < probability
    }

    fn below(&mut self, bound: usize) -> usize {
        (self.fraction() * bound as f64) as usize
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// About uniform in the logarithm. The bits of a positive float are a logarithm that is linear
    /// within each doubling, and unlike `powf` they are the same with every libm.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        let span = (high.to_bits() - low.to_bits()) as f64;
        f64::from_bits(low.to_bits() + (self.fraction() * span) as u64)
    }
}
