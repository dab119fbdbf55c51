//! The front end: caches whose hits take no lock and run no atomic instruction.
//!
//! Upkeep never interrupts a cache that is in use. Once a round it *suspends* each, which makes its
//! next use miss. That use *renews* it, and gives back what has gone stale. A cache that stays
//! suspended is idle, and only then is it taken from its CPU or thread and emptied.

pub mod per_cpu;
pub mod per_thread;
mod trend;
pub mod tuning;

use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::middle::{Contents, ObjectSource};

/// One class's share of a cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheUsage {
    pub objects: usize,
    pub capacity: usize,
    pub misses: u64,
    /// How often the class took capacity from another.
    pub steals: u64,
}

/// How many objects a miss fetches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetch {
    Batch,
    /// For a caller that wants zeroes. A cache would forget that the others hold them.
    One,
}

/// What a cache does with the objects that it has no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spill {
    /// It passes a batch on, which another cache may soon want.
    Batch,
    /// It sends them to their spans, and holds few from then on. This is for a heap that is shrinking with
    /// nobody to empty the caches afterwards, where each cached object would pin a span.
    ToSpans,
}

/// An object for the program, and what it holds.
pub type Taken = (Object, Contents);

/// Takes one object past every cache of this layer.
pub fn take_uncached(source: &impl ObjectSource, arena: ArenaId, class: SizeClass) -> Option<Taken> {
    source.take(arena, class, 1, |batch, contents| Some((batch.pop()?, contents)))
}
