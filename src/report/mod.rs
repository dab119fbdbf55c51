//! Turning samples into something to read. Unlike the rest of the allocator, this is ordinary code
//! that allocates, so it never runs inside an allocation that goes on afterwards.

pub mod file;
pub mod flame_graph;
pub mod pprof;
mod pprof_messages;
pub mod symbols;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::observe::clock::Tally;

/// What one stack has allocated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub live: Tally,
    pub allocated: Tally,
}

/// The profiler's totals at one moment, or their change between two.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// By stack, innermost frame first.
    pub sites: BTreeMap<Box<[usize]>, Site>,
    pub sample_bytes: usize,
    /// When the profiler was started. This and the window are on the monotonic clock.
    pub run: Duration,
    pub window: Range<Duration>,
}

impl Snapshot {
    /// What changed after `earlier`. Everything did, if that is from another run.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut change = self.clone();
        if earlier.run == self.run {
            change.window.start = earlier.window.end;
            for (stack, before) in &earlier.sites {
                let site = change.sites.entry(stack.clone()).or_default();
                *site = Site { live: site.live - before.live, allocated: site.allocated - before.allocated };
            }
            change.sites.retain(|_, site| *site != Site::default());
        }
        change
    }

    fn symbols(&self) -> symbols::Symbols {
        symbols::Symbols::resolve(self.sites.keys().flat_map(|stack| stack.iter()))
    }
}
