//! Carries a random program out on a real allocator, with real threads.
//!
//! A write fills its bytes with the block's stamp, since an allocator may look at what was written.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, Mutex};
use std::time::Duration;
use std::{ptr, thread};

use crate::program::{Bytes, Operation, Program, Slot, Thread, Writes};

const PAGE: usize = 4096;

/// How a program is carried out.
#[derive(Clone, Copy)]
pub struct Conduct<'a> {
    /// Whether to check every page that was written or zeroed. Otherwise only the first byte written.
    pub checks_every_page: bool,
    /// Waits, for as much of a pause as the caller can afford.
    pub pause: &'a (dyn Fn(Duration) + Sync),
    /// Gets the peak of the written bytes so far, after each act.
    pub after_act: &'a (dyn Fn(Bytes) + Sync),
}

struct Block {
    start: *mut u8,
    layout: Layout,
    written: Writes,
    stamp: u8,
}

// SAFETY: a block owns its memory, and any thread may free it.
unsafe impl Send for Block {}

impl Block {
    /// Requires `byte` in each page of `part`, all of which must be initialised.
    fn assert_holds(&self, byte: u8, part: Writes) {
        for offset in part.ranges().flat_map(|range| range.step_by(PAGE)) {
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
    conduct: Conduct<'a>,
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
        let (allocator, conduct) = (self.allocator, self.conduct);
        match operation {
            Operation::Allocate { slot, size, align, zeroed } => {
                let layout = Layout::from_size_align(size.0, align.0).expect("the layout is valid");
                // SAFETY: the generator gives no size of zero.
                let start =
                    unsafe { if zeroed { allocator.alloc_zeroed(layout) } else { allocator.alloc(layout) } };
                self.stamp = self.stamp % u8::MAX + 1;
                let block = Block { start, layout, written: Writes::default(), stamp: self.stamp };
                block.assert_placed();
                if zeroed && conduct.checks_every_page {
                    block.assert_holds(0, Writes { end: size, ..Writes::default() });
                }
                assert!(self.place(slot).replace(block).is_none());
            }
            Operation::Write { slot, writes } => {
                let block = self.block(slot);
                assert!(writes.start == block.written.end && writes.end.0 <= block.layout.size());
                for range in writes.ranges() {
                    // SAFETY: the block is live, and the range is within it.
                    unsafe { block.start.add(range.start).write_bytes(block.stamp, range.len()) };
                }
                block.written = Writes { start: Bytes(0), ..writes };
            }
            Operation::Resize { slot, size } => {
                let block = self.block(slot);
                let layout = Layout::from_size_align(size.0, block.layout.align()).expect("it is valid");
                // SAFETY: the block is live with this layout, and the new size is valid and not zero.
                block.start = unsafe { allocator.realloc(block.start, block.layout, size.0) };
                block.layout = layout;
                block.written.end = block.written.end.min(size);
                block.assert_placed();
            }
            Operation::Copy { from, to, length } => {
                let &mut Block { start, written, stamp, .. } = self.block(from);
                let new = self.block(to);
                assert!(from != to && length.0 <= written.end.0.min(new.layout.size()));
                // SAFETY: they are two live blocks, each at least this long.
                unsafe { ptr::copy_nonoverlapping(start, new.start, length.0) };
                new.written.end = length;
                new.stamp = stamp;
            }
            Operation::Free { slot } => {
                let block = self.place(slot).take().expect("the slot has a block");
                let first_byte = Writes { end: block.written.end.min(Bytes(1)), ..Writes::default() };
                block.assert_holds(
                    block.stamp,
                    if conduct.checks_every_page { block.written } else { first_byte },
                );
                // SAFETY: the block is live with this layout, and has left its slot.
                unsafe { allocator.dealloc(block.start, block.layout) };
            }
            Operation::Pause(length) => (conduct.pause)(length),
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

/// Runs `program` to its end, and returns the peak of its written bytes. A program of one thread
/// starts no other.
pub fn execute(program: &Program, allocator: &(impl GlobalAlloc + Sync), conduct: Conduct) -> Bytes {
    let threads = program.threads();
    let blocks = || Blocks { allocator, conduct, lanes: threads, slots: Vec::new(), stamp: 0 };
    let lanes: Vec<_> = program.lanes().into_iter().map(|lane| Mutex::new((lane, blocks()))).collect();
    let acts: Vec<_> = program.acts().into_iter().map(|act| (act, AtomicUsize::new(0))).collect();
    let meeting = Barrier::new(threads);
    let play = &|thread| {
        let (_exit, mut peak) = (ExitOnPanic, Bytes(0));
        for (act, written) in &acts {
            {
                let (lane, blocks) = &mut *lanes[program.lane_of(thread, *act)].lock().expect("none panics");
                let most = lane.play(*act, &mut |operation| blocks.apply(operation));
                written.fetch_add(most.written.0, Ordering::Relaxed);
            }
            meeting.wait();
            peak = peak.max(Bytes(written.load(Ordering::Relaxed)));
            if thread == Thread(0) {
                (conduct.after_act)(peak);
            }
        }
        peak
    };
    thread::scope(|scope| {
        for thread in 1..threads {
            scope.spawn(move || play(Thread(thread)));
        }
        play(Thread(0))
    })
}
