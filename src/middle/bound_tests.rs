//! Random ordinary programs over a fake kernel and clock, held against the bound after every step.

#[path = "../../tests/support/ordinary.rs"]
mod ordinary;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use self::ordinary::{Operation, Program, Slot};
use super::tests::{arena, middle};
use super::{Middle, ObjectSource};
use crate::back::request::{Filling, Request};
use crate::back::tuning::RELEASE_PER_CALL;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
use crate::settings::Backend;
use crate::testing::fake_os::{FakeOs, KEEP_TIME};

enum Block {
    Small(SizeClass, Object),
    Large(SpanRef),
}

/// The top layer's part, with no front end.
struct Process {
    middle: Box<Middle<FakeOs>>,
    blocks: HashMap<Slot, (Block, usize)>,
    /// The pages in use at times within the keep time, each more than at any later one.
    peaks: VecDeque<(Duration, Pages)>,
    now: Duration,
}

impl Process {
    fn allocate(&mut self, arena: ArenaId, size: usize, align: usize, zeroed: bool) -> Block {
        let block = if let Some(class) = SizeClass::of(size, align) {
            Block::Small(class, self.middle.take(arena, class, 1, |batch, _| batch.pop()).unwrap())
        } else {
            let (align, filling) = (Pages::holding(align), Filling::Unknown { block_bytes: size, zeroed });
            let request = Request { align, filling, ..Request::of(Pages::holding(size)) };
            Block::Large(self.middle.allocate_run(arena, request).unwrap().span)
        };
        self.end_call(size);
        block
    }

    fn free(&mut self, block: Block) {
        // SAFETY: the block has left its slot.
        let bytes = unsafe {
            match block {
                Block::Small(class, object) => (self.middle.retire(class, &[object]), class.size()).1,
                Block::Large(span) => (span.pages().bytes(), self.middle.deallocate_run(span)).0,
            }
        };
        self.end_call(bytes);
    }

    /// Settles as a call of the program's does, and checks the bound.
    fn end_call(&mut self, bytes: usize) {
        let heap = self.middle.arenas.pages;
        if heap.has_surplus() {
            heap.settle(RELEASE_PER_CALL + Pages::holding(bytes), || self.middle.recall_supplies());
        }
        let in_use = heap.usage().in_use - Pages::within(self.middle.supplied_bytes());
        while self.peaks.back().is_some_and(|&(_, pages)| pages <= in_use) {
            self.peaks.pop_back();
        }
        self.peaks.push_back((self.now, in_use));
        while self.peaks[0].0 + KEEP_TIME < self.now {
            self.peaks.pop_front();
        }
        let peak = self.peaks[0].1.bytes();
        assert!(
            heap.backed().bytes() <= peak + peak / 2 + (8 << 20),
            "{:?} for a peak of {peak}",
            heap.usage()
        );
    }

    /// Lets time pass, and does what the upkeep thread would.
    fn tick(&mut self, time: Duration) {
        self.now += time;
        self.middle.os().state().now = self.now;
        // What was in use until now was so within the keep time.
        self.peaks.back_mut().into_iter().for_each(|last| last.0 = self.now);
        self.middle.begin_round();
        self.middle.arenas.pages.tick(Duration::MAX);
        self.end_call(Pages::MAX.bytes());
    }

    fn apply(&mut self, arena: ArenaId, operation: Operation) {
        match operation {
            Operation::Allocate { slot, size, align, zeroed } => {
                let block = self.allocate(arena, size.0, align.0, zeroed);
                self.blocks.insert(slot, (block, align.0));
            }
            Operation::Resize { slot, size } => {
                let (mut block, align) = self.blocks.remove(&slot).unwrap();
                let (pages, whole) = (Pages::holding(size.0), Pages::holding(align));
                // SAFETY: the block is this test's.
                if matches!(block, Block::Large(span) if unsafe { self.middle.resize_run(span, pages, whole) })
                {
                    self.end_call(size.0);
                } else {
                    let old = std::mem::replace(&mut block, self.allocate(arena, size.0, align, false));
                    self.free(old);
                }
                self.blocks.insert(slot, (block, align));
            }
            Operation::Free { slot } => {
                let (block, _) = self.blocks.remove(&slot).unwrap();
                self.free(block);
            }
            Operation::Write { .. } | Operation::Copy { .. } => {}
        }
    }
}

#[test]
fn free_memory_never_takes_the_heap_above_the_bound() {
    for seed in 0..72 {
        let backend = [Backend::Legacy, Backend::HugePage][seed % 2];
        let (cpus, is_timed) = ([1, 4, 64][seed / 2 % 3], seed / 6 % 2 == 0);
        let mut process = Process {
            middle: middle(backend),
            blocks: HashMap::new(),
            peaks: VecDeque::new(),
            now: Duration::ZERO,
        };
        process.middle.arenas.pages.set_timed(is_timed);
        for (step, (thread, operation)) in Program::new(seed as u64).length(0.01).operations().enumerate() {
            let arena = arena(&process.middle, ((thread.0 + step / 16) % cpus) as u32);
            process.apply(arena, operation);
            if step % 200 == 199 {
                process.tick(Duration::from_millis([250, 2500][seed / 12 % 2]));
            }
        }
        process.middle.empty_all();
        (0..3).for_each(|_| process.tick(KEEP_TIME));
        assert_eq!(process.middle.arenas.pages.backed(), Pages::ZERO, "seed {seed}");
        // SAFETY: the heap is this case's alone.
        unsafe { process.middle.os().unmap_all() };
    }
}
