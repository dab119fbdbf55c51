//! Blocks of hundreds of KiB to several MiB.

use std::hint::black_box;

use crate::block::{Pool, marked, touched};
use crate::random::{KIB, MIB, Random, Sizes};
use crate::timing::{micros_each, nanos_on_threads};

const LARGE: Sizes = Sizes::between(256 * KIB, 8 * MIB);
const BUFFERS: Sizes = Sizes::between(256 * KIB, 4 * MIB);

pub fn on_one_thread() -> f64 {
    let mut pool = Pool::new(16, LARGE, 0, touched);
    micros_each(|| pool.replace(16, touched))
}

pub fn on_four_threads() -> f64 {
    let nanos = nanos_on_threads(4, |seed, run| {
        let mut pool = Pool::new(8, LARGE, seed, touched);
        run.repeat(|| pool.replace(16, touched))
    });
    nanos / 1e3
}

/// With little written, the time is that of the allocator's own bookkeeping and locks.
pub fn ends_written() -> f64 {
    nanos_on_threads(2, |seed, run| {
        let mut pool = Pool::new(8, BUFFERS, seed, marked);
        run.repeat(|| pool.replace(256, marked))
    })
}

/// Scratch buffers, which an allocator can serve from a cache of the thread's or the CPU's own.
pub fn freed_at_once() -> f64 {
    const STEP: usize = 256;
    nanos_on_threads(2, |seed, run| {
        let mut random = Random::new(seed);
        run.repeat(|| {
            (0..STEP).for_each(|_| drop(marked(random.size(BUFFERS))));
            STEP
        })
    })
}

/// Zeroed blocks, one at a time, in which a byte is changed every `stride(size)` bytes.
fn zeroed(stride: fn(usize) -> usize) -> f64 {
    const BLOCKS: usize = 8;
    let mut random = Random::new(0);
    micros_each(|| {
        for _ in 0..BLOCKS {
            let size = random.size(Sizes::between(512 * KIB, 16 * MIB));
            let mut block = black_box(vec![0_u8; size]);
            block.iter_mut().step_by(stride(size)).for_each(|byte| *byte += 1);
            black_box(block);
        }
        BLOCKS
    })
}

pub fn zeroed_sparse() -> f64 {
    zeroed(|size| size.div_ceil(4))
}

pub fn zeroed_dense() -> f64 {
    zeroed(|_| 64)
}
