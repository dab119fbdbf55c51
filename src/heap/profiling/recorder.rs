//! The samples of one profiling run, summed by the stack that allocated them.

use super::clock::Tally;
use crate::table::Table;
use crate::table::scatter;
use crate::table::{Mapped, Zeroable};

const FIRST_FRAMES: usize = 4096;

/// What one stack has allocated.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub live: Tally,
    /// What was live when the whole heap was at its largest.
    pub peak: Tally,
    pub allocated: Tally,
}

#[derive(Clone, Copy)]
struct Site {
    first_frame: usize,
    depth: usize,
    totals: Totals,
    /// The number of the peak that `totals.peak` belongs to. If there has been another since, the
    /// site has not changed after it, so its share of that peak is what is live now.
    peak_number: u64,
}

impl Site {
    fn totals_at(&self, peak_number: u64) -> Totals {
        let peak = if self.peak_number == peak_number { self.totals.peak } else { self.totals.live };
        Totals { peak, ..self.totals }
    }

    fn before_change(&mut self, peak_number: u64) -> &mut Totals {
        (self.totals, self.peak_number) = (self.totals_at(peak_number), peak_number);
        &mut self.totals
    }
}

#[derive(Clone, Copy)]
struct Sample {
    site: usize,
    weight: Tally,
}

// SAFETY: integers only.
unsafe impl Zeroable for Site {}
// SAFETY: integers only.
unsafe impl Zeroable for Sample {}

/// `live_bytes` is the sum of the live samples' weights, and of the sites' live bytes.
pub struct Recorder {
    /// By a 64-bit hash of the stack, which is taken to tell stacks apart.
    sites: Table<Site>,
    /// By the block's address.
    samples: Table<Sample>,
    frames: Mapped<usize>,
    frames_used: usize,
    live_bytes: i64,
    peak_bytes: i64,
    peak_number: u64,
}

impl Recorder {
    pub const fn new() -> Self {
        Self {
            sites: Table::new(),
            samples: Table::new(),
            frames: Mapped::EMPTY,
            frames_used: 0,
            live_bytes: 0,
            peak_bytes: 0,
            peak_number: 0,
        }
    }

    fn add_site(&mut self, key: usize, stack: &[usize]) -> Option<()> {
        let (first_frame, end) = (self.frames_used, self.frames_used + stack.len());
        if end > self.frames.len() {
            let mut larger = Mapped::zeroed(FIRST_FRAMES.max(2 * end))?;
            larger[..first_frame].copy_from_slice(&self.frames[..first_frame]);
            self.frames = larger;
        }
        self.frames[first_frame..end].copy_from_slice(stack);
        let site = Site { first_frame, depth: stack.len(), totals: Totals::default(), peak_number: 0 };
        self.sites.insert(key, site).map(|()| self.frames_used = end)
    }

    /// Notes a sampled block. `None` if there is no memory to.
    pub fn add(&mut self, address: usize, weight: Tally, stack: &[usize]) -> Option<()> {
        let site = stack.iter().fold(0, |hash: u64, &frame| scatter(hash.rotate_left(32) ^ frame as u64))
            as usize
            | 1;
        if self.sites.get_mut(site).is_none() {
            self.add_site(site, stack)?;
        }
        self.samples.insert(address, Sample { site, weight })?;
        self.change(site, weight)
    }

    /// Notes that a block has a new size where it is. `None` if it is not a sampled one.
    pub fn resize(&mut self, address: usize, size: usize) -> Option<()> {
        let sample = self.samples.get_mut(address)?;
        let Sample { site, weight } = *sample;
        sample.weight = weight.with_size(size);
        self.change(site, weight.with_size(size) - weight)
    }

    /// Notes that a block is being freed. `None` if it was not a sampled one.
    pub fn remove(&mut self, address: usize) -> Option<()> {
        let Sample { site, weight } = self.samples.remove(address)?;
        self.change(site, Tally::default() - weight)
    }

    /// Adds to what a site has live. A gain also counts as allocated.
    fn change(&mut self, site: usize, by: Tally) -> Option<()> {
        let totals = self.sites.get_mut(site)?.before_change(self.peak_number);
        totals.live = totals.live + by;
        if by.bytes > 0 {
            totals.allocated = totals.allocated + by;
        }
        self.live_bytes += by.bytes;
        if self.live_bytes > self.peak_bytes {
            (self.peak_bytes, self.peak_number) = (self.live_bytes, self.peak_number + 1);
        }
        Some(())
    }

    /// Stops following the live samples. The totals stay as they are.
    pub fn freeze(&mut self) {
        self.samples = Table::new();
    }

    /// Every stack, innermost frame first, with its totals.
    pub fn sites(&self) -> impl Iterator<Item = (&[usize], Totals)> {
        let stack = |site: &Site| &self.frames[site.first_frame..][..site.depth];
        self.sites.iter().map(move |(_, site)| (stack(site), site.totals_at(self.peak_number)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn agrees_with_a_model_that_copies_the_heap_at_each_peak(
            steps in prop::collection::vec((1..50usize, 0..100usize, 100..9000usize), 0..500),
        ) {
            let (mut recorder, mut blocks) = (Recorder::new(), BTreeMap::new());
            let (mut live, mut peak, mut allocated) = ([0; 100], [0; 100], [0; 100]);
            for (address, site, size) in steps {
                prop_assert_eq!(recorder.remove(address).is_some(), blocks.contains_key(&address));
                if let Some((site, size)) = blocks.remove(&address) {
                    live[site] -= size;
                    continue;
                }
                recorder.add(address, Tally::of_sample(size, size, 1), &vec![site + 1; site + 1]).unwrap();
                blocks.insert(address, (site, size as i64));
                live[site] += size as i64;
                allocated[site] += size as i64;
                if live.iter().sum::<i64>() > peak.iter().sum::<i64>() {
                    peak = live;
                }
            }
            prop_assert_eq!(recorder.sites().count(), allocated.iter().filter(|&&bytes| bytes > 0).count());
            for (stack, totals) in recorder.sites() {
                let site = stack.len() - 1;
                prop_assert!(stack.iter().all(|&frame| frame == site + 1));
                let found = (totals.live.bytes, totals.peak.bytes, totals.allocated.bytes);
                prop_assert_eq!(found, (live[site], peak[site], allocated[site]));
            }
        }
    }
}
