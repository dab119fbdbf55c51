//! Many threads, and blocks that pass between them. Times are wall time over all operations.

use std::hint::black_box;
use std::sync::Mutex;
use std::sync::mpsc::sync_channel;
use std::thread;

use crate::block::{Block, Pool, marked};
use crate::random::{Random, Sizes};
use crate::timing::{nanos_per, on_threads};

/// `PRODUCERS` threads allocate, and one other reads and frees.
pub fn to_one_consumer<const PRODUCERS: usize>() -> f64 {
    // Blocks travel in batches so that the channel costs little beside the allocator.
    const BATCH: usize = 512;
    const BATCHES: usize = 4_800;
    let sizes = Sizes::between(16, 512);
    let (sender, receiver) = sync_channel::<Vec<Block>>(32);
    nanos_per(BATCHES * BATCH, || {
        let consumer = thread::spawn(|| {
            for block in receiver.into_iter().flatten() {
                black_box(block[0]);
            }
        });
        on_threads(PRODUCERS, |seed| {
            let mut random = Random::new(seed);
            for _ in 0..BATCHES / PRODUCERS {
                let batch = (0..BATCH).map(|_| marked(random.size(sizes))).collect();
                sender.send(batch).expect("the consumer is running");
            }
        });
        drop(sender);
        consumer.join().expect("the consumer finishes");
    })
}

/// Each thread works briefly on blocks that its predecessor left, then exits.
pub fn short_lived() -> f64 {
    const CHAINS: usize = 4;
    const GENERATIONS: usize = 150;
    const EACH: usize = 10_000;
    nanos_per(CHAINS * GENERATIONS * EACH, || {
        on_threads(CHAINS, |seed| {
            let mut pool = Pool::new(2_000, Sizes::SMALL, seed, marked);
            for _ in 0..GENERATIONS {
                let heir = thread::spawn(move || {
                    pool.replace(EACH, marked);
                    pool
                });
                pool = heir.join().expect("the thread finishes");
            }
        });
    })
}

/// The same requests shared among `THREADS` threads. A request builds up temporary blocks, changes
/// a few lasting ones and frees the temporaries.
pub fn requests<const THREADS: usize>() -> f64 {
    const REQUESTS: usize = 128 * 1024;
    const TEMPORARY: usize = 96;
    const LASTING: usize = 4;
    nanos_per(REQUESTS * (TEMPORARY + LASTING), || {
        on_threads(THREADS, |seed| {
            let mut random = Random::new(THREADS + seed);
            let mut lasting = Pool::new(256, Sizes::SMALL, seed, marked);
            let mut temporary = Vec::with_capacity(TEMPORARY);
            for request in 0..REQUESTS / THREADS {
                temporary.extend((0..TEMPORARY).map(|_| marked(random.size(Sizes::SMALL))));
                lasting.replace(LASTING, marked);
                // Stands for waiting on I/O. Without it each of many threads would finish within
                // its first time slice, and they would never overlap.
                if request % 64 == 0 {
                    thread::yield_now();
                }
                temporary.clear();
            }
        });
    })
}

/// Each thread frees one of two neighbouring blocks, then writes hard to blocks of its own. It is
/// slow if the allocator gives the threads parts of one cache line.
pub fn false_sharing() -> f64 {
    const BLOCKS: usize = 2_000_000;
    const WRITES: u64 = 100;
    let neighbours = Mutex::new(vec![Box::new(0_u64), Box::new(0)]);
    nanos_per(2 * BLOCKS, || {
        on_threads(2, |_| {
            drop(neighbours.lock().expect("no thread panics").pop());
            // The inner loop is 40% slower across a cache line, so every subject gets one placement.
            // SAFETY: it only pads.
            unsafe { std::arch::asm!(".p2align 6", options(nomem, nostack, preserves_flags)) };
            for _ in 0..BLOCKS {
                let mut counter = Box::new(0_u64);
                for count in 0..WRITES {
                    **black_box(&mut counter) = count;
                }
            }
        });
    })
}
