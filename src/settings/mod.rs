//! The start-up settings, read without allocating.
//!
//! `start_up` fetches them from the program's source and from the `RSEQ_ALLOC_*` variables. The rest
//! is plain parsing: `variables` knows the names, `values` the spellings, and `pattern` the
//! placeholders in a profile's path.

#![cfg_attr(forwarding, allow(dead_code, reason = "a build that forwards only checks names"))]

pub mod pattern;
#[cfg(not(forwarding))]
mod start_up;
#[cfg(all(test, not(forwarding)))]
mod tests;
mod values;
pub mod variables;

use core::time::Duration;

use self::pattern::Pattern;

/// The front end that the settings ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModeChoice {
    Auto,
    PerCpu,
    PerThread,
}

/// The page heap's placement policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Legacy,
    HugePage,
}

/// When the heap may ask for transparent huge pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HugePages {
    Never,
    WhileQuick,
    Always,
}

/// When the allocator may run a thread for upkeep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Only in a process that has threads of its own.
    Auto,
    On,
    Off,
}

/// Which statistics are printed at exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsAtExit {
    Off,
    Totals,
    Detailed,
}

/// The moment whose blocks a profile shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Now,
    /// When the heap was at its largest.
    Peak,
}

/// A signal, by its number on Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signal(pub u8);

/// What the settings said at start-up. `None` leaves the choice to the allocator, or means off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: ModeChoice,
    pub backend: Backend,
    pub stats: StatsAtExit,
    pub upkeep: Upkeep,
    /// The longest that free memory is kept for demand that may come back. From zero to a week.
    pub keep_free: Duration,
    pub huge_pages: HugePages,
    pub max_per_cpu_cache_bytes: Option<usize>,
    pub max_total_thread_cache_bytes: Option<usize>,
    pub soft_limit: Option<usize>,
    /// The share of the control group's limit that is the soft limit, unless that is set in bytes.
    /// From 1 to 100.
    pub soft_limit_percent: u8,
    pub hard_limit: Option<usize>,
    /// The share of the control group's limit that is the hard limit, if it is set so.
    pub hard_limit_percent: Option<u8>,
    pub profile: Option<Pattern>,
    pub profile_at_exit: Option<Moment>,
    pub profile_interval: Option<Duration>,
    pub profile_growth_bytes: Option<usize>,
    pub profile_signal: Option<Signal>,
    pub sample_bytes: usize,
    pub guard: bool,
    pub guard_bytes: usize,
}

impl Settings {
    pub const DEFAULT: Self = Self {
        mode: ModeChoice::Auto,
        backend: Backend::Legacy,
        stats: StatsAtExit::Off,
        upkeep: Upkeep::Auto,
        keep_free: Duration::from_secs(30),
        huge_pages: HugePages::WhileQuick,
        max_per_cpu_cache_bytes: None,
        max_total_thread_cache_bytes: None,
        soft_limit: None,
        soft_limit_percent: 80,
        hard_limit: None,
        hard_limit_percent: None,
        profile: None,
        profile_at_exit: None,
        profile_interval: None,
        profile_growth_bytes: None,
        profile_signal: None,
        sample_bytes: 2 << 20,
        guard: false,
        guard_bytes: 8 << 20,
    };
}
