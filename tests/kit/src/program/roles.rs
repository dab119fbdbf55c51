//! Programs in which two to four *roles* take turns, for some tens of rounds.
//!
//! Each role has its own size, call, way of writing and lifetime. Sizes often match, so that a block
//! which will be barely written is offered the pages of one that was filled.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Act, Bytes, Footprint, KIB, Ledger, MIB, Operation, Shape, Writes};
use crate::Random;

const PAGE: usize = 4096;
/// A program that would write more than this at length 1 has fewer rounds, down to [`FEWEST_ROUNDS`].
const EFFORT: f64 = 1024.0 * MIB;
const FEWEST_ROUNDS: f64 = 12.0;
/// The most written bytes that a role holds over from earlier turns at length 1.
const MOST_HELD: f64 = 96.0 * MIB;
/// Longer than an allocator keeps anything.
const IDLE_ENDING: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub struct Roles {
    rounds: f64,
    roles: Vec<Role>,
    /// The program pauses for so long after every so many rounds.
    pauses: Option<(Duration, usize)>,
    /// Whether the threads swap roles after each round.
    handed_on: bool,
}

#[derive(Clone, Copy, Debug)]
struct Role {
    size: u32,
    /// The blocks of one turn.
    count: usize,
    call: Call,
    writing: Writing,
    life: Life,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Plain,
    Zeroed,
    Aligned(usize),
    /// Starts at a sixteenth of the size, and doubles by `realloc`.
    Grown,
}

#[derive(Clone, Copy, Debug)]
enum Writing {
    /// This share of the block, from its start.
    Share(f64),
    FirstPage,
    /// A page at each multiple of this.
    Strided(u32),
}

#[derive(Clone, Copy, Debug)]
enum Life {
    /// Freed at the end of the role's turn so many rounds later. Zero is the same turn.
    Rounds(usize),
    ForGood,
}

#[derive(Clone, Copy, Debug)]
pub enum Scene {
    Turn { role: usize },
    Pause(Duration),
    End,
}

impl Role {
    fn draw(random: &mut Random, earlier: &[Self]) -> Self {
        let size = if !earlier.is_empty() && random.chance(0.6) {
            (f64::from(random.pick(earlier).size) * random.pick(&[1.0, 1.0, 1.0, 0.9])).max(32.0 * KIB) as u32
        } else {
            let size = random.between(32.0 * KIB, 200.0 * MIB) as u32;
            if random.chance(0.3) { 1 << size.ilog2() } else { size }
        };
        let stride = random.pick(&[size / 16, size / 8, 64 << 10, 256 << 10, 1 << 20]).max(16 << 10);
        let (all, part) = (Writing::Share(1.0), Writing::Share(random.between(0.02, 0.5)));
        let (first, strided) = (Writing::FirstPage, Writing::Strided(stride));
        let aligned = Call::Aligned(random.pick(&[64, PAGE, 2 << 20]));
        let (turn, few) = (Life::Rounds(0), Life::Rounds(1 + random.below(5)));
        Self {
            size,
            count: (random.between(MIB, 32.0 * MIB) / f64::from(size)).max(1.0) as usize,
            call: random.pick(&[Call::Plain, Call::Plain, Call::Zeroed, Call::Zeroed, aligned, Call::Grown]),
            writing: random.pick(&[all, all, all, all, part, first, first, strided, strided]),
            life: random.pick(&[turn, turn, few, Life::ForGood, Life::ForGood]),
        }
    }

    /// What is written of a block of `size`, which may be less than the role's while it grows.
    fn writes(self, size: Bytes, shape: Shape) -> Writes {
        let (end, stride) = match self.writing {
            Writing::Share(share) => (Bytes((size.0 as f64 * share).ceil() as usize), None),
            Writing::FirstPage => (Writes::PATCH.min(size), None),
            Writing::Strided(stride) => (size, Some(shape.scaled(stride))),
        };
        Writes { start: Bytes(0), end, stride }
    }

    fn footprint(self, size: Bytes, shape: Shape) -> Footprint {
        let pages = self.writes(size, shape).ranges().map(|range| range.len().next_multiple_of(PAGE));
        Footprint { allocated: size, written: size.min(Bytes(pages.sum())) }
    }

    fn written_in_a_turn(self) -> f64 {
        let unscaled = Shape { seed: 0, length: 1.0, scale: 1.0, threads: 1 };
        (self.footprint(Bytes(self.size as usize), unscaled).written.0 * self.count) as f64
    }
}

impl Roles {
    pub fn draw(random: &mut Random) -> Self {
        let mut roles = Vec::new();
        for _ in 0..2 + random.below(3) {
            roles.push(Role::draw(random, &roles));
        }
        let in_a_round: f64 = roles.iter().map(|role| role.written_in_a_turn()).sum();
        let rounds = random.between(20.0, 50.0).min(EFFORT / in_a_round).max(FEWEST_ROUNDS).floor();
        for role in &mut roles {
            let longest = MOST_HELD / role.written_in_a_turn();
            role.life = match role.life {
                Life::ForGood if rounds <= longest => Life::ForGood,
                Life::ForGood => Life::Rounds(0),
                Life::Rounds(rounds) => Life::Rounds(rounds.min(longest as usize)),
            };
        }
        let pause = (Duration::from_secs_f64(random.between(0.2, 60.0)), 4 + random.below(8));
        Self { rounds, roles, pauses: random.chance(0.3).then_some(pause), handed_on: random.chance(0.4) }
    }

    pub(super) fn acts(&self, shape: Shape) -> Vec<Act> {
        let act = |scene, shift| Act { scene: super::Scene::Roles(scene), shift };
        let mut acts = Vec::new();
        for round in 1..=shape.rounds(self.rounds) {
            let shift = if self.handed_on { round } else { 0 };
            acts.extend((0..self.roles.len()).map(|role| act(Scene::Turn { role }, shift)));
            let pause = self.pauses.filter(|(_, every)| round % every == 0);
            acts.extend(pause.map(|(length, _)| act(Scene::Pause(length), 0)));
        }
        acts.extend([act(Scene::Pause(IDLE_ENDING), 0), act(Scene::End, 0)]);
        acts
    }
}

/// The live blocks of one lane, which plays the roles whose numbers equal its own modulo the threads.
pub struct Blocks<'a> {
    roles: &'a [Role],
    /// The slots' indices by role, oldest first.
    live: Vec<VecDeque<u32>>,
}

impl<'a> Blocks<'a> {
    pub fn new(Roles { roles, .. }: &'a Roles) -> Self {
        Self { roles, live: vec![VecDeque::new(); roles.len()] }
    }

    pub(super) fn play(&mut self, scene: Scene, ledger: &mut Ledger, sink: &mut impl FnMut(Operation)) {
        match scene {
            Scene::Turn { role: number } if number % ledger.shape.threads == ledger.lane => {
                let role = self.roles[number];
                self.live[number].extend((0..role.count).map(|_| make(role, ledger, sink)));
                if let Life::Rounds(rounds) = role.life {
                    self.free_all_but(rounds * role.count, number, ledger, sink);
                }
            }
            Scene::Pause(length) if ledger.lane == 0 => sink(Operation::Pause(length)),
            Scene::End => (0..self.roles.len()).for_each(|role| self.free_all_but(0, role, ledger, sink)),
            Scene::Turn { .. } | Scene::Pause(_) => {}
        }
    }

    fn free_all_but(
        &mut self,
        kept: usize,
        role: usize,
        ledger: &mut Ledger,
        sink: &mut impl FnMut(Operation),
    ) {
        let (live, role) = (&mut self.live[role], self.roles[role]);
        let block = role.footprint(ledger.shape.scaled(role.size), ledger.shape);
        live.drain(..live.len().saturating_sub(kept)).for_each(|index| sink(ledger.free(index, block)));
    }
}

/// Allocates and writes one block, and returns its slot's index.
fn make(role: Role, ledger: &mut Ledger, sink: &mut impl FnMut(Operation)) -> u32 {
    let (index, shape) = (ledger.take_index(), ledger.shape);
    let halvings = if role.call == Call::Grown { 4 } else { 0 };
    let (mut block, mut start) = (Footprint::default(), Bytes(0));
    for size in (0..=halvings).rev().map(|halvings| shape.scaled(role.size >> halvings)) {
        let unwritten = Footprint { allocated: size, ..block };
        sink(match role.call {
            _ if block.allocated > Bytes(0) => ledger.resize(index, block, unwritten),
            Call::Aligned(align) => ledger.allocate(index, size, Bytes(align), false),
            call => ledger.allocate(index, size, Bytes(8), call == Call::Zeroed),
        });
        let writes = Writes { start, ..role.writes(size, shape) };
        sink(Operation::Write { slot: ledger.slot(index), writes });
        (block, start) = (role.footprint(size, shape), writes.end);
        ledger.replace(unwritten, block);
    }
    index
}
