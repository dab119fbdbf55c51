//! What the runner and the subjects share. It has no dependencies, so the runner builds quickly.
//!
//! A *subject* is a binary with one `#[global_allocator]` line. It runs one *workload* and prints
//! *figures*, a `name number` pair on each line.

pub mod figures;
mod list;
pub mod resident;
pub mod turn;

/// How long a timed workload runs unless told otherwise: long enough for periodic upkeep to be in it.
pub const DEFAULT_SECONDS: f64 = 0.6;

/// When the `spike` workload frees its memory, in seconds from its start.
pub const SPIKE_FREED_AT: u64 = 6;

/// How long an allocator gets to give freed memory back, in seconds.
pub const GRACE_SECONDS: u64 = 3;

/// How long it takes until every peer has given back what it will, in seconds. jemalloc needs ten.
pub const SETTLE_SECONDS: u64 = 15;

/// The environment variable that gives a store's number of threads.
pub const STORE_THREADS: &str = "STORE_THREADS";
/// The environment variable that multiplies a store's size.
pub const STORE_SCALE: &str = "STORE_SCALE";

/// The environment variable that gives a threaded workload another number of threads.
pub const THREADS: &str = "WORKLOAD_THREADS";

/// Workloads that are chosen and reported together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Real crates, timed.
    Applications,
    /// The applications, compiled in the crate that has `#[global_allocator]`.
    OwnApplications,
    /// Synthetic, timed.
    Patterns,
    /// The patterns, compiled in the crate that has `#[global_allocator]`.
    OwnPatterns,
    /// Arrays that are walked in step, timed.
    InStep,
    /// Threaded workloads on more and more threads, timed.
    Scaling,
    /// Synthetic C programs under `LD_PRELOAD`, which the runner starts itself.
    CPatterns,
    /// Whole programs under `LD_PRELOAD`, which the runner starts itself.
    Preloaded,
    /// The cost of background work.
    Upkeep,
    /// The cost of moving between CPUs.
    Migration,
    /// How costs grow with the heap.
    Scale,
    /// Resident size.
    Footprint,
    /// A job that comes back after a pause: its time, and the resident size once it stops.
    Recurring,
    /// The peaks of the applications, in whole runs.
    ApplicationPeaks,
    /// The peaks of the patterns, in whole runs.
    PatternPeaks,
    /// The cost of starting a process, under `LD_PRELOAD`.
    StartUp,
    /// Large heaps in which the back ends differ, timed.
    Heaps,
    /// Stores whose values change size: their peak and time.
    Stores,
    /// The stores at ten times the size.
    LargeStores,
    /// What survivors keep resident, under `LD_PRELOAD`.
    Stranded,
    /// Random programs with phases, under `LD_PRELOAD`.
    Random,
    /// The same programs, ten times as long.
    LongRandom,
    /// Random programs with roles that take turns, under `LD_PRELOAD`.
    Roles,
    /// The same programs, ten times as long.
    LongRoles,
}

/// One measurement that a subject can make.
pub struct Workload {
    pub name: &'static str,
    pub group: Group,
    /// The unit of the result. A time is per operation.
    pub unit: &'static str,
    pub about: &'static str,
}

macro_rules! describe {
    ($($group:ident { $($name:literal, $unit:literal, $run:expr, $about:literal;)* })*) => {
        /// Every workload, in the order of the report.
        pub static WORKLOADS: &[Workload] = &[$($(
            Workload { name: $name, group: Group::$group, unit: $unit, about: $about },
        )*)*];
    };
}

list_workloads!(describe);
