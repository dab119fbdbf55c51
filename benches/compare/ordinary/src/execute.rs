//! Carries a random program out on a real allocator, with real threads.
//!
//! A write puts the block's stamp in one byte of each page, which makes the page resident and costs
//! little beside the allocator's work.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::{Barrier, Mutex};
use std::{ptr, thread};

use super::ordinary::{Operation, Program, Slot, Thread};

const PAGE: usize = 4096;

/// How much of a block's contents is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Checks {
    /// Every stamp, and every page of a zeroed block. Otherwise only the first stamp.
    pub every_page: bool,
}

struct Block {
    start: *mut u8,
    layout: Layout,
    written: usize,
    stamp: u8,
}

// SAFETY: a block owns its memory, and any thread may free it.
unsafe impl Send for Block {}

impl Block {
    /// Requires `byte` at the start of each page below `end`, all of which must be initialised.
    fn assert_holds(&self, byte: u8, end: usize) {
        for offset in (0..end).step_by(PAGE) {
            // SAFETY: the block is live, and the byte is within it and was zeroed or stamped.
            let found = unsafe { self.start.add(offset).read_volatile() };
            assert_eq!(found, byte, "at {offset} in {:?}", self.layout);
        }
    }

    fn assert_placed(&self) {
        let aligned = self.start.addr().is_multiple_of(self.layout.align());
        assert!(!self.start.is_null() && aligned, "{:?} for {:?}", self.start, self.layout);
    }
}

/// The blocks of one lane.
struct Blocks<'a, A> {
    allocator: &'a A,
    checks: Checks,
    lanes: usize,
    slots: Vec<Option<Block>>,
    stamp: u8,
}

impl<A: GlobalAlloc> Blocks<'_, A> {
    fn place(&mut self, slot: Slot) -> &mut Option<Block> {
        let index = slot.0 / self.lanes;
        if index >= self.slots.len() {
            self.slots.resize_with(index + 1, || None);
        }
        &mut self.slots[index]
    }

    fn block(&mut self, slot: Slot) -> &mut Block {
        self.place(slot).as_mut().expect("the slot has a block")
    }

    fn apply(&mut self, operation: Operation) {
        let (allocator, checks) = (self.allocator, self.checks);
        match operation {
            Operation::Allocate { slot, size, align, zeroed } => {
                let layout = Layout::from_size_align(size.0, align.0).expect("the layout is valid");
                // SAFETY: the generator gives no size of zero.
                let start =
                    unsafe { if zeroed { allocator.alloc_zeroed(layout) } else { allocator.alloc(layout) } };
                self.stamp = self.stamp % u8::MAX + 1;
                let block = Block { start, layout, written: 0, stamp: self.stamp };
                block.assert_placed();
                if zeroed && checks.every_page {
                    block.assert_holds(0, size.0);
                }
                assert!(self.place(slot).replace(block).is_none());
            }
            Operation::Write { slot, end } => {
                let block = self.block(slot);
                assert!((block.written..=block.layout.size()).contains(&end.0));
                for offset in (block.written.next_multiple_of(PAGE)..end.0).step_by(PAGE) {
                    // SAFETY: the block is live, and the offset is within it.
                    unsafe { block.start.add(offset).write_volatile(block.stamp) };
                }
                block.written = end.0;
            }
            Operation::Resize { slot, size } => {
                let block = self.block(slot);
                let layout = Layout::from_size_align(size.0, block.layout.align()).expect("it is valid");
                // SAFETY: the block is live with this layout, and the new size is valid and not zero.
                block.start = unsafe { allocator.realloc(block.start, block.layout, size.0) };
                (block.layout, block.written) = (layout, block.written.min(size.0));
                block.assert_placed();
            }
            Operation::Copy { from, to, length } => {
                let &mut Block { start, written, stamp, .. } = self.block(from);
                let new = self.block(to);
                assert!(from != to && length.0 <= written.min(new.layout.size()));
                // SAFETY: they are two live blocks, each at least this long.
                unsafe { ptr::copy_nonoverlapping(start, new.start, length.0) };
                (new.written, new.stamp) = (length.0, stamp);
            }
            Operation::Free { slot } => {
                let block = self.place(slot).take().expect("the slot has a block");
                let end = if checks.every_page { block.written } else { block.written.min(1) };
                block.assert_holds(block.stamp, end);
                // SAFETY: the block is live with this layout, and has left its slot.
                unsafe { allocator.dealloc(block.start, block.layout) };
            }
        }
    }
}

/// Ends the process if its thread panics, since the others would wait for that thread for ever.
struct ExitOnPanic;

impl Drop for ExitOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            std::process::exit(101);
        }
    }
}

/// Runs `program` to its end. A program of one thread starts no other.
pub fn execute(program: &Program, allocator: &(impl GlobalAlloc + Sync), checks: Checks) {
    let threads = program.threads();
    let blocks = || Blocks { allocator, checks, lanes: threads, slots: Vec::new(), stamp: 0 };
    let lanes: Vec<_> = program.lanes().into_iter().map(|lane| Mutex::new((lane, blocks()))).collect();
    let meeting = Barrier::new(threads);
    let play = &|thread| {
        let _exit = ExitOnPanic;
        for act in program.acts() {
            {
                let (lane, blocks) = &mut *lanes[program.lane_of(thread, act)].lock().expect("none panics");
                lane.play(act, &mut |operation| blocks.apply(operation));
            }
            meeting.wait();
        }
    };
    thread::scope(|scope| {
        for thread in 1..threads {
            scope.spawn(move || play(Thread(thread)));
        }
        play(Thread(0));
    });
}
