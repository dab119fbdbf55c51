//! Random replacement among live blocks of mixed sizes.

use crate::block::{Pool, marked, touched};
use crate::random::{GIB, KIB, MIB, Random, Sizes};
use crate::timing::{micros_per, nanos_per, on_threads};

const LARGE: Sizes = Sizes::between(256 * KIB, 8 * MIB);

/// Times the replacements alone. The pool is leaked, because freeing a million scattered blocks
/// would take longer than the measurement.
fn time_replacing(mut pool: Pool, count: usize) -> f64 {
    let nanos = nanos_per(count, || pool.replace(count, marked));
    std::mem::forget(pool);
    nanos
}

fn replace(live: usize, sizes: Sizes, count: usize) -> f64 {
    time_replacing(Pool::new(live, sizes, 0, marked), count)
}

pub fn small() -> f64 {
    replace(1_000, Sizes::SMALL, 10_000_000)
}

pub fn million() -> f64 {
    replace(1_000_000, Sizes::SMALL, 700_000)
}

pub fn medium() -> f64 {
    replace(1_000, Sizes::between(KIB, 256 * KIB), 1_000_000)
}

pub fn wide() -> f64 {
    const EACH: usize = 1_000_000;
    let sizes = Sizes::between(8, 256 * KIB);
    nanos_per(2 * EACH, || {
        on_threads(2, |seed| {
            Pool::new(1_000, sizes, seed, marked).replace(EACH, marked);
        });
    })
}

pub fn shuffled() -> f64 {
    const BURSTS: usize = 40;
    const LENGTH: usize = 50_000;
    let mut random = Random::new(0);
    let mut blocks = Vec::with_capacity(LENGTH);
    nanos_per(BURSTS * LENGTH, || {
        for _ in 0..BURSTS {
            blocks.extend((0..LENGTH).map(|_| marked(random.size(Sizes::SMALL))));
            while !blocks.is_empty() {
                blocks.swap_remove(random.below(blocks.len()));
            }
        }
    })
}

pub fn large() -> f64 {
    const COUNT: usize = 1_200;
    micros_per(COUNT, || {
        Pool::new(16, LARGE, 0, touched).replace(COUNT, touched);
    })
}

pub fn large_on_threads() -> f64 {
    const EACH: usize = 400;
    micros_per(4 * EACH, || {
        on_threads(4, |seed| {
            Pool::new(8, LARGE, seed, touched).replace(EACH, touched);
        });
    })
}

/// Lasts some seconds on a heap of about 300 MiB, so that periodic upkeep runs several times.
pub fn steady_churn() -> f64 {
    const EACH: usize = 20_000_000;
    let sizes = Sizes::between(8, 64 * KIB);
    nanos_per(2 * EACH, || {
        on_threads(2, |seed| {
            Pool::new(20_000, sizes, seed, touched).replace(EACH, marked);
        });
    })
}

/// Page runs in a heap of `GIBS`. The heap stays live, so metadata is read at its full size.
pub fn big_heap<const GIBS: usize>() -> f64 {
    /// The mean of the sizes below.
    const MEAN_SIZE: usize = 682 * KIB;
    let sizes = Sizes::between(8 * KIB, 4 * MIB);
    let live = GIBS * GIB / MEAN_SIZE;
    let mut pool = Pool::new(live, sizes, 0, touched);
    pool.replace(4 * live, marked);
    time_replacing(pool, 1_000_000)
}
