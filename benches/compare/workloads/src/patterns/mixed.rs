//! Random replacement among live blocks of mixed sizes.

use std::hint::black_box;

use crate::block::{Block, Pool, filled, filled_bytewise, marked, touched};
use crate::random::{GIB, KIB, MIB, Random, Sizes};
use crate::timing::{Run, nanos_each, nanos_on_threads, on_threads, run_length};

/// The replacements between two readings of the clock.
const STEP: usize = 10_000;

/// Times the replacements alone. The pool is leaked, because freeing a million scattered blocks
/// would take longer than the measurement.
fn time_replacing(mut pool: Pool, make: impl Fn(usize) -> Block + Copy) -> f64 {
    let nanos = nanos_each(|| pool.replace(STEP, make));
    std::mem::forget(pool);
    nanos
}

fn replace(live: usize, sizes: Sizes) -> f64 {
    time_replacing(Pool::new(live, sizes, 0, marked), marked)
}

pub fn small() -> f64 {
    replace(1_000, Sizes::SMALL)
}

pub fn small_filled() -> f64 {
    time_replacing(Pool::new(1_000, Sizes::between(16, 256), 0, filled), filled)
}

pub fn million() -> f64 {
    replace(1_000_000, Sizes::SMALL)
}

pub fn medium() -> f64 {
    replace(1_000, Sizes::between(KIB, 256 * KIB))
}

pub fn wide() -> f64 {
    nanos_on_threads(2, |seed, run| {
        let mut pool = Pool::new(1_000, Sizes::between(8, 256 * KIB), seed, marked);
        run.repeat(|| pool.replace(STEP, marked))
    })
}

/// The loop of `programs/patterns.c` in the runner, for the peers that cannot be preloaded.
pub fn filled_batches() -> f64 {
    const LENGTHS: [usize; 4] = [25, 100, 400, 1_600];
    let mut blocks = Vec::with_capacity(1_600);
    nanos_each(|| {
        let mut count = 0;
        for size in [16, 32, 48, 64] {
            for length in LENGTHS {
                blocks.extend((0..length).map(|_| filled_bytewise(black_box(size))));
                blocks.clear();
                count += length;
            }
        }
        count
    })
}

pub fn shuffled() -> f64 {
    const LENGTH: usize = 50_000;
    let mut random = Random::new(0);
    let mut blocks = Vec::with_capacity(LENGTH);
    nanos_each(|| {
        blocks.extend((0..LENGTH).map(|_| marked(random.size(Sizes::SMALL))));
        while !blocks.is_empty() {
            blocks.swap_remove(random.below(blocks.len()));
        }
        LENGTH
    })
}

/// A long run on a heap of about 300 MiB, so that periodic upkeep runs many times.
pub fn steady_churn() -> f64 {
    let run = Run::lasting(4 * run_length());
    run.nanos_per(on_threads(2, &|seed| {
        let mut pool = Pool::new(20_000, Sizes::between(8, 64 * KIB), seed, touched);
        run.repeat(|| pool.replace(STEP, marked))
    }))
}

/// Page runs in a heap of `GIBS`. The heap stays live, so metadata is read at its full size.
pub fn big_heap<const GIBS: usize>() -> f64 {
    /// The mean of the sizes below.
    const MEAN_SIZE: usize = 682 * KIB;
    let sizes = Sizes::between(8 * KIB, 4 * MIB);
    let live = GIBS * GIB / MEAN_SIZE;
    let mut pool = Pool::new(live, sizes, 0, touched);
    pool.replace(4 * live, marked);
    time_replacing(pool, marked)
}
