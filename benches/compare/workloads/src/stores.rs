//! Stores of a fixed live size whose values change size, after the method of Rumble, Kejriwal and
//! Ousterhout (FAST 2014). A full store evicts at random, so survivors pin memory of the old sizes.

use std::sync::{Barrier, Mutex};
use std::time::Instant;

use catalog::{STORE_SCALE, STORE_THREADS, figures};

use crate::block::{Block, filled};
use crate::footprint::{peak_mib, resident_mib};
use crate::random::{MIB, Random};
use crate::timing::on_threads;

const LIVE: usize = 128 * MIB;

#[derive(Clone, Copy)]
pub enum Phase {
    /// Writes as many bytes as the store holds, in values from the first size to the second.
    Write(usize, usize),
    /// Deletes this many values in a hundred.
    Delete(usize),
}

/// Sizes that grow by five eighths in each phase, from 60 bytes to about 1,800.
pub fn drift() -> impl DoubleEndedIterator<Item = Phase> {
    let usual = std::iter::successors(Some(60), |usual| Some(usual + usual * 5 / 8));
    let usual: Vec<usize> = usual.take_while(|&usual| usual < 2_000).collect();
    usual.into_iter().map(|usual| Phase::Write(usual, usual + usual / 8))
}

/// One thread's share of the store.
struct Shard {
    values: Vec<Block>,
    live: usize,
    capacity: usize,
    random: Random,
}

impl Shard {
    /// The table of values is resident from the start, so that it stays out of the figure.
    fn new(capacity: usize, phases: &[Phase], seed: usize) -> Self {
        let most_values = |phase: &Phase| match *phase {
            Phase::Write(low, _) => capacity / low,
            Phase::Delete(_) => 0,
        };
        let mut values = Vec::new();
        values.resize_with(phases.iter().map(most_values).max().unwrap_or(0), Block::default);
        std::hint::black_box(&mut values).clear();
        Self { values, live: 0, capacity, random: Random::new(seed) }
    }

    fn evict(&mut self) {
        self.live -= self.values.swap_remove(self.random.below(self.values.len())).len();
    }

    fn go_through(&mut self, phase: Phase) {
        match phase {
            Phase::Delete(percent) => (0..self.values.len() * percent / 100).for_each(|_| self.evict()),
            Phase::Write(low, high) => {
                let mut written = 0;
                while written < self.capacity {
                    let size = low + self.random.below(high - low + 1);
                    while self.live + size > self.capacity {
                        self.evict();
                    }
                    self.values.push(filled(size));
                    self.live += size;
                    written += size;
                }
            }
        }
    }
}

fn setting(name: &str) -> usize {
    std::env::var(name).map_or(1, |text| text.parse().expect("the setting is a number"))
}

/// The peak over the live bytes.
pub fn run(phases: impl IntoIterator<Item = Phase>) -> f64 {
    let phases: Vec<_> = phases.into_iter().collect();
    let (threads, live) = (setting(STORE_THREADS), LIVE * setting(STORE_SCALE));
    let shards: Vec<_> =
        (0..threads).map(|seed| Mutex::new(Shard::new(live / threads, &phases, seed))).collect();
    let phase_ended = Barrier::new(threads);
    let serve = |index: usize| {
        let mut shard = shards[index].lock().expect("no thread panics");
        for &phase in &phases {
            shard.go_through(phase);
            phase_ended.wait();
        }
        shard.live
    };
    let (before, start) = (resident_mib(), Instant::now());
    let held = if threads == 1 { serve(0) } else { on_threads(threads, &serve) };
    figures::print(figures::SECONDS, start.elapsed().as_secs_f64());
    std::mem::forget(shards);
    (peak_mib() - before) * MIB as f64 / held as f64
}
