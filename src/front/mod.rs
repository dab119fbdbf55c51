//! The front end: caches whose hits take no lock and run no atomic instruction.

pub mod per_cpu;
pub mod per_thread;
mod spread;

/// How much a cache keeps when it is drained.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// No objects, but most of the capacity of the classes that are in use.
    WarmCapacity,
    Nothing,
}

/// One class's share of a cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheUsage {
    pub objects: usize,
    pub capacity: usize,
    pub misses: u64,
    /// How often the class took capacity from another.
    pub steals: u64,
}
