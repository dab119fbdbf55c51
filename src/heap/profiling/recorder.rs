//! The samples of one profiling run, summed by the stack and the account that allocated them.

use super::clock::Tally;
use crate::table::{SliceId, Slices, Table, Zeroable, scatter};

/// A program may name an account after each query, so sites with an account are swept from this many on.
const FIRST_SWEEP_AT: usize = 4096;

/// What tells sites apart.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// Innermost frame first.
    pub stack: &'a [usize],
    /// The account's name. Empty for none.
    pub account: &'a [u8],
}

impl Origin<'_> {
    /// 64 bits that are taken to tell origins apart. Never zero.
    fn key(self) -> usize {
        let words = self.stack.iter().copied().chain(self.account.iter().map(|&byte| !usize::from(byte)));
        words.fold(0, |hash: u64, word| scatter(hash.rotate_left(32) ^ word as u64)) as usize | 1
    }
}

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
    stack: SliceId,
    account: SliceId,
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

/// The sites, by their origins' keys.
struct Sites {
    table: Table<Site>,
    frames: Slices<usize>,
    names: Slices<u8>,
    count: usize,
    count_with_account: usize,
}

impl Sites {
    const fn new() -> Self {
        Self {
            table: Table::new(),
            frames: Slices::new(),
            names: Slices::new(),
            count: 0,
            count_with_account: 0,
        }
    }

    fn origin(&self, site: &Site) -> Origin<'_> {
        Origin { stack: self.frames.get(site.stack), account: self.names.get(site.account) }
    }

    /// The site of this origin, which is added if it is new. `None` if there is no memory for that.
    fn entry(&mut self, origin: Origin<'_>) -> Option<&mut Site> {
        let key = origin.key();
        if self.table.get_mut(key).is_none() {
            let (stack, account) = (self.frames.push(origin.stack)?, self.names.push(origin.account)?);
            self.table.insert(key, Site { stack, account, totals: Totals::default(), peak_number: 0 })?;
            self.count += 1;
            self.count_with_account += usize::from(!origin.account.is_empty());
        }
        self.table.get_mut(key)
    }

    /// A copy in which each site that holds nothing, and held nothing at the peak, has lost its account.
    fn swept(&self, peak_number: u64) -> Option<Self> {
        let mut swept = Self::new();
        for (_, site) in self.table.iter() {
            let (totals, origin) = (site.totals_at(peak_number), self.origin(site));
            let is_spent = totals.live.bytes == 0 && totals.peak.bytes == 0;
            let account = if is_spent { &[] } else { origin.account };
            let sum = swept.entry(Origin { account, ..origin })?.before_change(peak_number);
            (sum.live, sum.peak) = (sum.live + totals.live, sum.peak + totals.peak);
            sum.allocated = sum.allocated + totals.allocated;
        }
        Some(swept)
    }
}

/// `live_bytes` is the sum of the live samples' weights, and of the sites' live bytes.
pub struct Recorder {
    sites: Sites,
    /// By the block's address.
    samples: Table<Sample>,
    next_sweep_at: usize,
    live_bytes: i64,
    peak_bytes: i64,
    peak_number: u64,
}

impl Recorder {
    pub const fn new() -> Self {
        Self {
            sites: Sites::new(),
            samples: Table::new(),
            next_sweep_at: FIRST_SWEEP_AT,
            live_bytes: 0,
            peak_bytes: 0,
            peak_number: 0,
        }
    }

    /// Notes a sampled block. `None` if there is no memory to.
    pub fn add(&mut self, address: usize, weight: Tally, origin: Origin<'_>) -> Option<()> {
        if self.sites.count_with_account >= self.next_sweep_at {
            self.sites = self.sites.swept(self.peak_number)?;
            self.next_sweep_at = FIRST_SWEEP_AT.max(2 * self.sites.count);
        }
        self.sites.entry(origin)?;
        self.samples.insert(address, Sample { site: origin.key(), weight })?;
        self.change(origin.key(), weight)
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
        let totals = self.sites.table.get_mut(site)?.before_change(self.peak_number);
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

    /// How many sites there are, and at most how many frames and bytes of names they have in all.
    pub fn sizes(&self) -> [usize; 3] {
        [self.sites.count, self.sites.frames.len(), self.sites.names.len()]
    }

    pub fn sites(&self) -> impl Iterator<Item = (Origin<'_>, Totals)> {
        self.sites.table.iter().map(|(_, site)| (self.sites.origin(site), site.totals_at(self.peak_number)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spent_accounts_are_swept_and_no_byte_is_lost() {
        let mut recorder = Recorder::new();
        let add = |recorder: &mut Recorder, address, bytes, name: &str| {
            let origin = Origin { stack: &[7], account: name.as_bytes() };
            recorder.add(address, Tally::of_sample(bytes, bytes, 1), origin).unwrap();
        };
        add(&mut recorder, 1, 500, "lasting");
        add(&mut recorder, 2, 9000, "at the peak");
        recorder.remove(2).unwrap();
        for query in 0..100_000 {
            add(&mut recorder, 3, 100, &format!("query {query}"));
            recorder.remove(3).unwrap();
        }
        assert!(recorder.sizes()[0] <= FIRST_SWEEP_AT + 1, "{:?}", recorder.sizes());
        let of = |name: &str| {
            let (_, totals) = recorder.sites().find(|(origin, _)| origin.account == name.as_bytes()).unwrap();
            (totals.live.bytes, totals.peak.bytes)
        };
        assert_eq!([of("lasting"), of("at the peak"), of("")], [(500, 500), (0, 9000), (0, 0)]);
        assert_eq!(recorder.sites().map(|(_, totals)| totals.allocated.bytes).sum::<i64>(), 10_009_500);
        assert!(recorder.remove(1).is_some());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]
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
                recorder.add(address, Tally::of_sample(size, size, 1), Origin { stack: &vec![site + 1; site + 1], account: &[] }).unwrap();
                blocks.insert(address, (site, size as i64));
                live[site] += size as i64;
                allocated[site] += size as i64;
                if live.iter().sum::<i64>() > peak.iter().sum::<i64>() {
                    peak = live;
                }
            }
            prop_assert_eq!(recorder.sites().count(), allocated.iter().filter(|&&bytes| bytes > 0).count());
            for (Origin { stack, .. }, totals) in recorder.sites() {
                let site = stack.len() - 1;
                prop_assert!(stack.iter().all(|&frame| frame == site + 1));
                let found = (totals.live.bytes, totals.peak.bytes, totals.allocated.bytes);
                prop_assert_eq!(found, (live[site], peak[site], allocated[site]));
            }
        }
    }
}
