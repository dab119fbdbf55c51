//! Element types known at compile time.

use std::cell::Cell;
use std::hint::black_box;
use std::ptr;

use catalog::figures;

use crate::block::record;
use crate::random::Random;
use crate::timing::{nanos_each, nanos_on_threads, nanos_per};

pub fn pair() -> f64 {
    const PAIRS: usize = 100_000;
    figures::print(figures::FLOOR_NS, thread_local_list());
    nanos_each(|| {
        (0..PAIRS).for_each(|index| drop(record(index)));
        PAIRS
    })
}

/// The least that a pair can cost: a pop and a push on an inlined list, with no size class.
#[inline(never)]
fn thread_local_list() -> f64 {
    const PAIRS: usize = 5_000_000;
    struct Link(*mut Link);
    thread_local!(static HEAD: Cell<*mut Link> = const { Cell::new(ptr::null_mut()) });

    let mut only = Link(ptr::null_mut());
    HEAD.set(&raw mut only);
    HEAD.with(|head| _ = black_box(head));
    let nanos = nanos_per(PAIRS, || {
        for index in 0..PAIRS {
            let block = HEAD.get();
            assert!(!block.is_null());
            // SAFETY: the list holds nothing but `only`, which outlives the loop.
            unsafe {
                HEAD.set((*block).0);
                (*block).0 = ptr::without_provenance_mut(index);
                black_box(block);
                (*block).0 = HEAD.get();
            }
            HEAD.set(block);
            black_box(());
        }
    });
    HEAD.set(ptr::null_mut());
    nanos
}

pub fn batch() -> f64 {
    const BATCHES: usize = 100;
    const LENGTH: usize = 1_000;
    let mut records = Vec::with_capacity(LENGTH);
    nanos_each(|| {
        for _ in 0..BATCHES {
            records.extend((0..LENGTH).map(record));
            records.clear();
        }
        BATCHES * LENGTH
    })
}

struct Node {
    _children: [Option<Box<Node>>; 2],
    _payload: [u32; 4],
}

fn build(depth: u32) -> Option<Box<Node>> {
    let below = depth.checked_sub(1)?;
    Some(Box::new(Node { _children: [build(below), build(below)], _payload: [depth; 4] }))
}

/// Returns the number of nodes.
fn build_and_drop(depth: u32) -> usize {
    drop(black_box(build(depth)));
    1 << depth
}

pub fn tree() -> f64 {
    nanos_each(|| build_and_drop(19))
}

pub fn trees_on_threads() -> f64 {
    nanos_on_threads(4, |_, run| run.repeat(|| build_and_drop(16)))
}

struct Element {
    next: Option<Box<Element>>,
    payload: [usize; 5],
}

/// Half of a million elements are freed in random order. Lists are then built in the holes, walked
/// and freed, so the time depends on the order in which the allocator hands the holes out.
pub fn lists() -> f64 {
    const SCATTERED: usize = 1_000_000;
    const LENGTH: usize = 100_000;
    const WALKS: usize = 4;
    let element = |next, number| Box::new(Element { next, payload: [number; 5] });
    let mut random = Random::new(0);
    let mut survivors: Vec<_> = (0..SCATTERED).map(|number| element(None, number)).collect();
    while survivors.len() > SCATTERED / 2 {
        survivors.swap_remove(random.below(survivors.len()));
    }
    let nanos = nanos_each(|| {
        let mut head = (0..LENGTH).fold(None, |next, number| Some(element(next, number)));
        for _ in 0..WALKS {
            let walk = std::iter::successors(black_box(head.as_deref()), |one| one.next.as_deref());
            black_box(walk.map(|one| one.payload[0]).sum::<usize>());
        }
        while let Some(first) = head {
            head = first.next;
        }
        LENGTH
    });
    std::mem::forget(black_box(survivors));
    nanos
}
