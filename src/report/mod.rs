//! Turning samples into something to read. Unlike the rest of the allocator, this is ordinary code
//! that allocates, so it runs only where no lock of the allocator is held.

pub mod file;
pub mod flame_graph;
pub mod pprof;
mod pprof_messages;
mod recognise;
pub mod symbols;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::observe::clock::Tally;

/// The memory that making a report may take. With too little, it goes without debug information.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    pub bytes: usize,
}

impl Room {
    pub const ANY: Self = Self { bytes: usize::MAX };
}

/// A picture of one line of text, in the place of a flame graph that has no stacks.
fn notice(text: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<!-- {} -->\n\
         <svg xmlns=\"http://www.w3.org/2000/svg\" width=\"1200\" height=\"40\">\
         <text x=\"10\" y=\"24\" font-family=\"monospace\">{text}</text></svg>\n",
        recognise::FLAME_GRAPH_MARK
    )
}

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

    fn symbols(&self, room: Room) -> symbols::Symbols {
        symbols::Symbols::resolve_within(self.sites.keys().flat_map(|stack| stack.iter()), room)
    }
}
