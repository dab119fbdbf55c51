//! Many threads, and blocks that pass between them. Times are wall time over all operations.

use std::hint::black_box;
use std::sync::Mutex;
use std::sync::mpsc::sync_channel;
use std::thread;

use crate::block::{Block, Pool, marked, record};
use crate::random::{Random, Sizes};
use crate::timing::{Run, nanos_on_threads, on_threads};

/// One thread sends each box as it makes it, and another reads and frees it.
pub fn one_by_one() -> f64 {
    const STEP: usize = 10_000;
    let (sender, receiver) = sync_channel(1_024);
    let run = Run::start();
    let producer = thread::spawn(move || {
        run.repeat(|| {
            (0..STEP).for_each(|index| sender.send(record(index)).expect("the consumer is running"));
            STEP
        })
    });
    for record in receiver {
        black_box(record[0]);
    }
    run.nanos_per(producer.join().expect("the producer finishes"))
}

/// `PRODUCERS` threads allocate, and one other reads and frees.
pub fn to_one_consumer<const PRODUCERS: usize>() -> f64 {
    // Blocks travel in batches so that the channel costs little beside the allocator.
    const BATCH: usize = 512;
    let sizes = Sizes::between(16, 512);
    let (sender, receiver) = sync_channel::<Vec<Block>>(32);
    let run = Run::shared_by(PRODUCERS);
    let consumer = thread::spawn(|| {
        for block in receiver.into_iter().flatten() {
            black_box(block[0]);
        }
    });
    let blocks = on_threads(PRODUCERS, &|seed| {
        let mut random = Random::new(seed);
        run.repeat(|| {
            let batch = (0..BATCH).map(|_| marked(random.size(sizes))).collect();
            sender.send(batch).expect("the consumer is running");
            BATCH
        })
    });
    drop(sender);
    consumer.join().expect("the consumer finishes");
    run.nanos_per(blocks)
}

/// Each thread works briefly on blocks that its predecessor left, then exits.
pub fn short_lived() -> f64 {
    nanos_on_threads(4, |seed, run| {
        let mut pool = Some(Pool::new(2_000, Sizes::SMALL, seed, marked));
        run.repeat(|| {
            let mut inherited = pool.take().expect("the last thread left it");
            let heir = thread::spawn(move || (inherited.replace(10_000, marked), inherited));
            let (replaced, left) = heir.join().expect("the thread finishes");
            pool = Some(left);
            replaced
        })
    })
}

/// A request builds up temporary blocks, changes a few lasting ones and frees the temporaries.
pub struct Requests {
    random: Random,
    lasting: Pool,
    temporary: Vec<Block>,
}

impl Requests {
    const TEMPORARY: usize = 96;
    const LASTING: usize = 4;

    pub fn new(seed: usize) -> Self {
        Self {
            random: Random::new(!seed),
            lasting: Pool::new(256, Sizes::SMALL, seed, marked),
            temporary: Vec::with_capacity(Self::TEMPORARY),
        }
    }

    /// Calls `wait` while the temporaries are live, and returns the number of blocks allocated.
    #[inline]
    pub fn serve(&mut self, wait: impl FnOnce()) -> usize {
        let mut random = self.random.clone();
        self.temporary.extend((0..Self::TEMPORARY).map(|_| marked(random.size(Sizes::SMALL))));
        self.random = random;
        self.lasting.replace(Self::LASTING, marked);
        wait();
        self.temporary.clear();
        Self::TEMPORARY + Self::LASTING
    }
}

pub fn requests<const THREADS: usize>() -> f64 {
    nanos_on_threads(THREADS, |seed, run| {
        let mut requests = Requests::new(seed);
        // The yield stands for waiting on I/O, and makes the threads' requests overlap.
        run.repeat(|| {
            requests.serve(thread::yield_now) + (1..64).map(|_| requests.serve(|| ())).sum::<usize>()
        })
    })
}

/// Each thread frees one of two neighbouring blocks, then writes hard to blocks of its own. It is
/// slow if the allocator gives the threads parts of one cache line.
pub fn false_sharing() -> f64 {
    const BLOCKS: usize = 10_000;
    const WRITES: u64 = 100;
    let neighbours = Mutex::new(vec![Box::new(0_u64), Box::new(0)]);
    nanos_on_threads(2, |_, run| {
        drop(neighbours.lock().expect("no thread panics").pop());
        run.repeat(|| {
            // The inner loop is 40% slower across a cache line, so every subject gets one placement.
            // SAFETY: it only pads.
            unsafe { std::arch::asm!(".p2align 6", options(nomem, nostack, preserves_flags)) };
            for _ in 0..BLOCKS {
                let mut counter = Box::new(0_u64);
                for count in 0..WRITES {
                    **black_box(&mut counter) = count;
                }
            }
            BLOCKS
        })
    })
}
