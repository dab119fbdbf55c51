//! The slowest calls, which wait for work that another thread does under a lock.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::block::{Block, marked};
use crate::footprint::fill;
use crate::random::{KIB, MIB, Random, Sizes};
use crate::timing::Run;

const SIZES: Sizes = Sizes::between(16, 32 * KIB);
const CALLS: usize = 1_000_000;

/// The slowest of each million calls in microseconds, and of those the median, which passes over
/// the odd preemption. Meanwhile another thread allocates and frees 64 MiB again and again.
pub fn slowest_call() -> f64 {
    let finished = AtomicBool::new(false);
    let mut random = Random::new(0);
    let mut blocks: Vec<_> = (0..2_000).map(|_| marked(random.size(SIZES))).collect();
    let mut slowest = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !finished.load(Ordering::Relaxed) {
                drop(fill(64 * MIB, SIZES));
            }
        });
        Run::start().repeat(|| {
            slowest.push(slowest_replacing(&mut blocks, &mut random));
            CALLS
        });
        finished.store(true, Ordering::Relaxed);
    });
    slowest.sort();
    slowest[slowest.len() / 2].as_secs_f64() * 1e6
}

/// Times each allocation and each free. The write between them, which may fault, is left out.
fn slowest_replacing(blocks: &mut [Block], random: &mut Random) -> Duration {
    let mut slowest = Duration::ZERO;
    for _ in 0..CALLS / 2 {
        let (size, place) = (random.size(SIZES), random.below(blocks.len()));
        let start = Instant::now();
        let mut block: Block = std::hint::black_box(Box::new_uninit_slice(size));
        slowest = slowest.max(start.elapsed());
        block[0].write(1);
        let old = std::mem::replace(&mut blocks[place], block);
        let start = Instant::now();
        drop(old);
        slowest = slowest.max(start.elapsed());
    }
    slowest
}
