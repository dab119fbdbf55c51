//! Random programs, checked after every step.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use testkit::program::{Kind as Family, Operation, Program, Slot, Thread};

use super::process::{Block, Process};
use super::{MIB, most_unwritten, setup};
use crate::back::request::Kind;
use crate::back::tuning::{OWN_MAPPING_FROM, SPARSE_FROM};
use crate::metadata::pages::Pages;
use crate::system::memory::Os;
use crate::testing::fake_memory::Data;
use crate::testing::fake_os::KEEP_TIME;
use crate::testing::seed;

/// The most that a figure has been within the keep time.
#[derive(Default)]
struct RecentPeak(VecDeque<(Duration, usize)>);

impl RecentPeak {
    /// Without a timer no time passes for the heap between its misses, so the peak is then that of all time.
    fn with(&mut self, process: &Process, figure: usize) -> usize {
        let now = process.os().now();
        // The last figure stood until now.
        if let Some(last) = self.0.back_mut() {
            last.0 = now;
        }
        while self.0.back().is_some_and(|&(_, earlier)| earlier <= figure) {
            self.0.pop_back();
        }
        self.0.push_back((now, figure));
        while process.setup.has_upkeep_thread && self.0[0].0 + KEEP_TIME + Duration::from_secs(1) < now {
            self.0.pop_front();
        }
        self.0[0].1
    }
}

struct Live {
    block: Block,
    /// Its bytes in the kernel's pages that the program has written, and the end of the last of those.
    written: usize,
    written_to: usize,
}

struct Run {
    process: Process,
    live: HashMap<Slot, Live>,
    /// The sum of the live blocks' shares.
    written: usize,
    /// The longest block that there has been of each kind which can inherit pages.
    longest: [usize; Kind::COUNT],
    arenas: usize,
    peak_in_use: RecentPeak,
    peak_written: RecentPeak,
}

impl Run {
    fn new(number: usize, program: &Program) -> Self {
        Self {
            process: Process::new(setup(number), program.threads()),
            live: HashMap::new(),
            written: 0,
            longest: [0; Kind::COUNT],
            arenas: 1,
            peak_in_use: RecentPeak::default(),
            peak_written: RecentPeak::default(),
        }
    }

    /// What a block may make resident by itself: its written pages and those at its ends, or all of it if it is short.
    fn share(&self, live: &Live) -> usize {
        if live.block.size < SPARSE_FROM {
            live.block.size
        } else {
            live.written + 2 * self.process.setup.page_size
        }
    }

    fn put(&mut self, slot: Slot, live: Live, zeroed: bool) {
        if (SPARSE_FROM..OWN_MAPPING_FROM.bytes()).contains(&live.block.size) {
            let longest = &mut self.longest[Kind::of(live.block.size, zeroed).index()];
            *longest = live.block.size.max(*longest);
        }
        self.written += self.share(&live);
        self.live.insert(slot, live);
    }

    fn take(&mut self, slot: Slot) -> Live {
        let live = self.live.remove(&slot).unwrap();
        self.written -= self.share(&live);
        live
    }

    fn write(&mut self, slot: Slot, ranges: impl Iterator<Item = std::ops::Range<usize>>) {
        let (mut live, page) = (self.take(slot), self.process.setup.page_size);
        let shift = live.block.addresses().start % page;
        for range in ranges {
            let start = ((range.start + shift) / page * page).max(live.written_to);
            live.written_to = (range.end + shift).next_multiple_of(page).max(start);
            live.written += live.written_to - start;
            self.process.write(&live.block, range, Data::Filled);
        }
        self.written += self.share(&live);
        self.live.insert(slot, live);
    }

    fn apply(&mut self, operation: Operation) {
        match operation {
            Operation::Allocate { slot, size, align, zeroed } => {
                let block = self.process.allocate(size.0, align.0, zeroed);
                self.put(slot, Live { block, written: 0, written_to: 0 }, zeroed);
            }
            Operation::Write { slot, writes } => self.write(slot, writes.ranges()),
            Operation::Copy { to, length, .. } => self.write(to, std::iter::once(0..length.0)),
            Operation::Resize { slot, size } => {
                // A block that moves is there twice for a moment.
                self.peak_written.with(&self.process, self.written + self.share(&self.live[&slot]));
                let Live { block, written, written_to } = self.take(slot);
                // A short block takes all of its old data along.
                let written = if block.size < SPARSE_FROM { written.max(block.size) } else { written };
                let end = size.0.next_multiple_of(self.process.setup.page_size);
                let held = self.process.heap.tiers().pages.in_use().bytes() + size.0 + size.0 / 4;
                self.peak_in_use.with(&self.process, held);
                let block = self.process.resize(block, size.0);
                self.put(
                    slot,
                    Live { block, written: written.min(end), written_to: written_to.min(end) },
                    false,
                );
            }
            Operation::Free { slot } => {
                let block = self.take(slot).block;
                self.process.free(block);
            }
            Operation::Pause(time) => self.process.pass(time, false),
        }
        self.process.pass(Duration::from_micros(20), true);
    }

    fn check_heap_size(&mut self) {
        let tiers = self.process.heap.tiers();
        let in_use = (tiers.pages.usage().in_use - Pages::within(tiers.middle.supplied_bytes())).bytes();
        let (peak, size) = (self.peak_in_use.with(&self.process, in_use), tiers.pages.backed().bytes());
        let setup = self.process.setup;
        // On larger pages of the kernel's, free pages share some with live blocks.
        let shared = if setup.page_size > Pages::ONE.bytes() {
            2 * setup.page_size * (self.live.len() + 64)
        } else {
            0
        };
        assert!(size <= peak + peak / 2 + 8 * MIB + shared, "{size} for a peak use of {peak}, {setup:?}");
        assert!(
            self.process.resident() <= size + shared,
            "{} resident of {size}, {setup:?}",
            self.process.resident()
        );
    }

    fn check_resident_size(&mut self) {
        self.arenas = self.arenas.max(self.process.heap.tiers().middle.arena_ids().count());
        let (peak, resident) = (self.peak_written.with(&self.process, self.written), self.process.resident());
        let unwritten: usize =
            self.longest.iter().filter(|&&size| size > 0).map(|&size| most_unwritten(size)).sum();
        let bound = peak + peak / 2 + 8 * MIB + self.arenas * unwritten;
        assert!(resident <= bound, "{resident} for {peak} written, {:?}", self.process.setup);
    }

    /// Runs a program, and then waits for all of its memory to go back.
    fn play(mut self, program: &Program, check: impl Fn(&mut Self)) {
        for (step, (Thread(thread), operation)) in program.operations().enumerate() {
            self.process.switch_to(thread, step / 16);
            self.apply(operation);
            check(&mut self);
        }
        if self.process.setup.has_upkeep_thread {
            self.process.pass(KEEP_TIME * 3 / 2 + Duration::from_secs(2), false);
        } else {
            self.process.heap.upkeep.release_everything();
        }
        assert_eq!(self.process.resident(), 0, "{:?}", self.process.setup);
    }
}

fn seeds(count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(|index| seed() as u32 as usize + index).inspect(|seed| println!("seed {seed}"))
}

#[test]
fn free_memory_never_takes_the_heap_above_the_bound() {
    for seed in seeds(48) {
        let program = Program::new(Family::Phases, seed as u64).length(0.01);
        Run::new(seed, &program).play(&program, Run::check_heap_size);
    }
}

#[test]
#[cfg_attr(any(feature = "page-32k", feature = "page-256k"), ignore = "needs pages of up to 8 KiB")]
fn the_resident_size_follows_what_programs_with_roles_write() {
    for seed in seeds(96) {
        let program = Program::new(Family::Roles, seed as u64);
        Run::new(seed, &program).play(&program, |run| {
            run.check_heap_size();
            run.check_resident_size();
        });
    }
}

#[test]
#[cfg_attr(any(feature = "page-32k", feature = "page-256k"), ignore = "needs pages of up to 8 KiB")]
fn ten_times_as_many_rounds_stay_within_the_same_bound() {
    for seed in seeds(16) {
        let program = Program::new(Family::Roles, seed as u64).length(10.0);
        Run::new(seed, &program).play(&program, Run::check_resident_size);
    }
}
