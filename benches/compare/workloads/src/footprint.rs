//! How much stays resident. No workload asks the allocator to release anything.

use std::hint::black_box;
use std::sync::{Barrier, mpsc};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use catalog::{GRACE_SECONDS, SETTLE_SECONDS, SPIKE_FREED_AT, figures, resident};

use crate::block::{Block, Pool, marked, touched, touched_until};
use crate::random::{GIB, KIB, MIB, Random, Sizes};
use crate::timing::on_threads;

const MIXED: Sizes = Sizes::between(8, 8 * KIB);
const GRACE: Duration = Duration::from_secs(GRACE_SECONDS);
const SETTLE: Duration = Duration::from_secs(SETTLE_SECONDS);

/// Runs `workload` on a second thread, so that the process has threads of its own throughout.
pub fn threaded(workload: impl FnOnce() -> f64 + Send) -> f64 {
    thread::scope(|scope| scope.spawn(workload).join().expect("the thread finishes"))
}

/// Lets the runner start the next subject.
pub fn announce_rest() {
    println!("{}", figures::RESTING);
}

pub fn resident_mib() -> f64 {
    resident::current_mib("self").expect("/proc is mounted")
}

pub fn peak_mib() -> f64 {
    resident::peak_mib("self").expect("/proc is mounted")
}

pub fn fill(bytes: usize, sizes: Sizes) -> Vec<Block> {
    touched_until(bytes, sizes, &mut Random::new(0)).collect()
}

fn gibibyte() -> Vec<Block> {
    fill(GIB, Sizes::between(16, 64 * KIB))
}

/// About ten thousand small allocations a second.
struct Traffic(Pool);

impl Traffic {
    fn new() -> Self {
        Self(Pool::new(100, MIXED, 0, marked))
    }

    fn resident_after(&mut self, duration: Duration) -> f64 {
        let start = Instant::now();
        while start.elapsed() < duration {
            self.0.replace(100, marked);
            sleep(Duration::from_millis(10));
        }
        resident_mib()
    }
}

fn after_light_traffic(duration: Duration) -> f64 {
    Traffic::new().resident_after(duration)
}

/// The resident size once every allocator has had the time and the calls to give memory back.
pub fn settled_mib() -> f64 {
    after_light_traffic(SETTLE)
}

/// Reads the resident size after `first`, and reports it again once every allocator has settled.
fn now_and_settled(first: Duration, mut resident_after: impl FnMut(Duration) -> f64) -> f64 {
    let resident = resident_after(first);
    figures::print(figures::AFTER_MIB, resident_after(SETTLE - first));
    resident
}

fn after_quiet(duration: Duration) -> f64 {
    sleep(duration);
    resident_mib()
}

pub fn start() -> f64 {
    drop(marked(64));
    resident_mib()
}

pub fn idle_threads() -> f64 {
    const THREADS: usize = 1_000;
    let measured = Barrier::new(THREADS + 1);
    let (done, wait) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                drop(fill(2 * MIB, MIXED));
                done.send(()).expect("the main thread waits");
                measured.wait();
            });
            // One at a time, so that the result is what threads keep and not a passing peak.
            wait.recv().expect("the thread reports");
        }
        announce_rest();
        figures::print(figures::SOON_MIB, after_quiet(Duration::from_millis(200)));
        let resident = now_and_settled(Duration::from_millis(800), after_quiet);
        measured.wait();
        resident
    })
}

pub fn freed_then_quiet() -> f64 {
    drop(gibibyte());
    announce_rest();
    now_and_settled(GRACE, after_quiet)
}

pub fn freed_then_traffic() -> f64 {
    drop(gibibyte());
    announce_rest();
    now_and_settled(GRACE, after_light_traffic)
}

/// The growth in resident size over the bytes that `leak` says it left allocated.
fn per_live_byte(leak: impl FnOnce() -> usize) -> f64 {
    let before = resident_mib();
    let live = leak();
    (resident_mib() - before) * MIB as f64 / live as f64
}

pub fn overhead_mixed() -> f64 {
    let mut random = Random::new(0);
    let blocks = touched_until(512 * MIB, MIXED, &mut random);
    per_live_byte(|| blocks.map(|block| Box::leak(block).len()).sum())
}

pub fn overhead_words() -> f64 {
    let leak_word = |word: usize| size_of_val(black_box(Box::leak(Box::new(word))));
    per_live_byte(|| (0..32 * MIB).map(leak_word).sum())
}

pub fn survivors() -> f64 {
    let mut random = Random::new(1);
    let mut blocks = gibibyte();
    blocks.retain(|_| random.below(20) == 0);
    blocks.shrink_to_fit();
    announce_rest();
    settled_mib()
}

/// The peak, which stays near one phase's size if memory freed at one size serves the next.
pub fn phases() -> f64 {
    let phases = [(64, 512), (4 * KIB, 32 * KIB), (256 * KIB, 2 * MIB)];
    for (low, high) in [phases; 3].into_iter().flatten() {
        drop(fill(256 * MIB, Sizes::between(low, high)));
    }
    peak_mib()
}

/// The peak with about 120 MiB live, all of it touched.
pub fn medium_churn() -> f64 {
    on_threads(2, &|seed| {
        Pool::new(1_000, Sizes::between(4 * KIB, 256 * KIB), seed, touched).replace(200_000, touched)
    });
    peak_mib()
}

/// Long enough to show the peers' slow decay on a plot. Filling takes some allocators seconds
/// longer than others, so the free comes at a fixed time, from which their lines can be compared.
pub fn spike() -> f64 {
    let start = Instant::now();
    after_light_traffic(Duration::from_millis(500));
    let blocks = gibibyte();
    announce_rest();
    after_light_traffic(Duration::from_secs(SPIKE_FREED_AT).saturating_sub(start.elapsed()));
    drop(blocks);
    let mut traffic = Traffic::new();
    now_and_settled(GRACE, |duration| traffic.resident_after(duration))
}
