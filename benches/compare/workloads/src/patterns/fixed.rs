//! Element types known at compile time.

use std::cell::Cell;
use std::hint::black_box;
use std::ptr;

use crate::block::record;
use crate::figures;
use crate::random::{MIB, Random};
use crate::timing::{micros_per, nanos_per, on_threads};

pub fn pair() -> f64 {
    const PAIRS: usize = 20_000_000;
    figures::print(figures::FLOOR_NS, thread_local_list());
    nanos_per(PAIRS, || (0..PAIRS).for_each(|index| drop(record(index))))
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
    const BATCHES: usize = 12_000;
    const LENGTH: usize = 1_000;
    let mut records = Vec::with_capacity(LENGTH);
    nanos_per(BATCHES * LENGTH, || {
        for _ in 0..BATCHES {
            records.extend((0..LENGTH).map(record));
            records.clear();
        }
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

pub fn tree() -> f64 {
    const TREES: usize = 7;
    const DEPTH: u32 = 19;
    nanos_per(TREES << DEPTH, || {
        (0..TREES).for_each(|_| drop(black_box(build(DEPTH))));
    })
}

pub fn trees_on_threads() -> f64 {
    const THREADS: usize = 4;
    const EACH: usize = 32;
    const DEPTH: u32 = 16;
    nanos_per((THREADS * EACH) << DEPTH, || {
        on_threads(THREADS, |_| (0..EACH).for_each(|_| drop(black_box(build(DEPTH)))));
    })
}

pub fn growing_small_vectors() -> f64 {
    const VECTORS: usize = 1_000_000;
    let mut random = Random::new(0);
    let mut recent = vec![Vec::new(); 64];
    nanos_per(VECTORS, || {
        for index in 0..VECTORS {
            let mut vector = Vec::new();
            for _ in 0..1 << random.below(6) {
                vector.extend([index; 4]);
            }
            recent[index % 64] = black_box(vector);
        }
    })
}

pub fn growing_vector() -> f64 {
    const VECTORS: usize = 3;
    micros_per(VECTORS, || {
        for _ in 0..VECTORS {
            let mut vector = Vec::new();
            for element in 0..64 * MIB / size_of::<usize>() {
                vector.push(element);
            }
            black_box(vector);
        }
    })
}
