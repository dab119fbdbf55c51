//! A copy of the profiler's totals.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::room::{Room, could_allocate};
use super::symbols::Symbols;
use crate::heap::profiling::clock::Tally;

/// What one stack has allocated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub live: Tally,
    pub allocated: Tally,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteKey {
    /// Innermost frame first.
    pub stack: Box<[usize]>,
    /// Empty for none.
    pub account: Box<str>,
}

/// The profiler's totals at one moment, or their change between two.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub sites: BTreeMap<SiteKey, Site>,
    pub sample_bytes: usize,
    /// When the profiler was started. This and the window are on the monotonic clock.
    pub run: Duration,
    pub window: Range<Duration>,
    /// Whether it is a change. Tools take a profile that has a duration for one.
    pub is_change: bool,
    /// Whether its flame graphs have each account as a root.
    pub is_split_by_account: bool,
}

impl Snapshot {
    /// Whether there is memory for a snapshot of this many stacks, with this many frames in all.
    pub fn could_hold(stacks: usize, frames: usize) -> bool {
        const BYTES_PER_STACK: usize = 512;
        could_allocate(stacks * BYTES_PER_STACK + 2 * frames * size_of::<usize>() + (1 << 20))
    }

    /// Whether there is memory to write it out, in any form, with names but without debug information.
    pub fn could_report(&self) -> bool {
        const BYTES_PER_FRAME: usize = 1024;
        could_allocate(self.frames() * BYTES_PER_FRAME + (4 << 20))
    }

    fn frames(&self) -> usize {
        self.sites.keys().map(|key| key.stack.len()).sum()
    }

    /// What changed after `earlier`. Everything did, if that is from another run. `None` without memory.
    pub fn since(&self, earlier: &Self) -> Option<Self> {
        let has_room =
            Self::could_hold(self.sites.len() + earlier.sites.len(), self.frames() + earlier.frames());
        let mut change = has_room.then(|| Self { is_change: true, ..self.clone() })?;
        if earlier.run == self.run {
            change.window.start = earlier.window.end;
            for (key, before) in &earlier.sites {
                let site = change.sites.entry(key.clone()).or_default();
                site.live = site.live - before.live;
                // The profiler has since moved what a spent account allocated to the stack alone.
                let site = if site.allocated.bytes < before.allocated.bytes {
                    change.sites.entry(SiteKey { account: "".into(), ..key.clone() }).or_default()
                } else {
                    site
                };
                site.allocated = site.allocated - before.allocated;
            }
            change.sites.retain(|_, site| *site != Site::default());
        }
        Some(change)
    }

    /// `None` without memory.
    #[cfg(feature = "accounts")]
    pub fn split_by_account(&self) -> Option<Self> {
        Self::could_hold(self.sites.len(), self.frames())
            .then(|| Self { is_split_by_account: true, ..self.clone() })
    }

    pub fn live_bytes(&self) -> i64 {
        self.sites.values().map(|site| site.live.bytes).sum()
    }

    pub fn allocated_bytes(&self) -> i64 {
        self.sites.values().map(|site| site.allocated.bytes).sum()
    }

    pub(super) fn symbols(&self, room: Room) -> Symbols {
        Symbols::resolve_within(self.sites.keys().flat_map(|key| key.stack.iter()), room)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn having_allocated(sites: &[(&str, i64)]) -> Snapshot {
        let site = |&(account, bytes): &(&str, i64)| {
            let mut allocated = Tally::default();
            allocated.bytes = bytes;
            (SiteKey { stack: [1].into(), account: account.into() }, Site { allocated, ..Site::default() })
        };
        Snapshot {
            sites: sites.iter().map(site).collect(),
            sample_bytes: 1,
            run: Duration::ZERO,
            window: Duration::ZERO..Duration::ZERO,
            is_change: false,
            is_split_by_account: false,
        }
    }

    #[test]
    fn a_change_has_nothing_from_before_it_although_accounts_were_swept_meanwhile() {
        let earlier = having_allocated(&[("ended", 700), ("back", 50), ("lasting", 10)]);
        let later = having_allocated(&[("", 750), ("back", 20), ("lasting", 40)]);
        let change = later.since(&earlier).unwrap();
        assert_eq!(change.sites, having_allocated(&[("back", 20), ("lasting", 30)]).sites);
    }
}
