//! A heap that has grown and shrunk many times, and how fast its survivors can be read. The reads
//! miss the TLB unless the allocator has kept its huge pages whole.

use std::hint::black_box;
use std::thread::sleep;
use std::time::Duration;

use catalog::{figures, resident};

use crate::footprint::{resident_mib, threaded};
use crate::random::{KIB, MIB, Random, Sizes};
use crate::timing::nanos_each;

const HIGH_TIDE: usize = 512 * MIB;
const LOW_TIDE: usize = 128 * MIB;
const FINAL_SIZE: usize = 320 * MIB;
/// Time at low tide, in which an allocator may give memory back.
const EBB: Duration = Duration::from_millis(400);
const TIDES: [Sizes; 3] =
    [Sizes::between(64, 4 * KIB), Sizes::between(KIB, 64 * KIB), Sizes::between(8 * KIB, 1024 * KIB)];

struct Heap {
    /// Roughly oldest first.
    blocks: Vec<Box<[u8]>>,
    live: usize,
    random: Random,
}

impl Heap {
    fn grow_to(&mut self, bytes: usize, sizes: Sizes) {
        while self.live < bytes {
            let size = self.random.size(sizes);
            self.blocks.push(vec![1; size].into());
            self.live += size;
        }
    }

    /// Frees runs of up to 256 blocks of like age, as ending sessions do.
    fn shrink_to(&mut self, bytes: usize) {
        while self.live > bytes {
            let (first, run) = (self.random.below(self.blocks.len()), 1 + self.random.rank(256));
            for block in self.blocks[first..].iter_mut().take(run) {
                self.live -= std::mem::take(block).len();
            }
        }
        self.blocks.retain(|block| !block.is_empty());
    }
}

/// The time of one read at a random place, whose address depends on the read before it.
pub fn random_reads() -> f64 {
    const READS: usize = 10_000;
    threaded(|| {
        let mut heap = Heap { blocks: Vec::new(), live: 0, random: Random::new(0) };
        for sizes in [TIDES; 2].into_iter().flatten() {
            heap.grow_to(HIGH_TIDE, sizes);
            heap.shrink_to(LOW_TIDE);
            sleep(EBB);
        }
        heap.grow_to(FINAL_SIZE, TIDES[1]);
        // One place in about every 4 KiB, in random order, so that the table itself is read in sequence.
        let every_byte = heap.blocks.iter().flat_map(|block| block.chunks(64));
        let mut places: Vec<&u8> = every_byte.step_by(61).map(|line| &line[0]).collect();
        for last in (1..places.len()).rev() {
            places.swap(last, heap.random.below(last + 1));
        }
        let mut next = 0;
        let nanos = nanos_each(|| {
            for _ in 0..READS {
                next += usize::from(*places[next]);
                if next == places.len() {
                    next = 0;
                }
            }
            black_box(next);
            READS
        });
        figures::print(figures::HUGE_SHARE, resident::huge_page_share().expect("/proc is mounted"));
        figures::print(figures::AFTER_MIB, resident_mib());
        nanos
    })
}
