//! A copy of the profiler's totals.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Room;
use super::symbols::Symbols;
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

    pub fn live_bytes(&self) -> i64 {
        self.sites.values().map(|site| site.live.bytes).sum()
    }

    pub fn allocated_bytes(&self) -> i64 {
        self.sites.values().map(|site| site.allocated.bytes).sum()
    }

    pub(super) fn symbols(&self, room: Room) -> Symbols {
        Symbols::resolve_within(self.sites.keys().flat_map(|stack| stack.iter()), room)
    }
}
