//! What stands in for `heap` in a build that forwards to the system allocator.
//!
//! It has the names that the entry points use, so each call is written and documented once. There is no
//! heap of ours, so nothing is held, released, limited or sampled, and the answers say so.

#[cfg(feature = "accounts")]
pub mod accounts;
pub mod blocks;
pub mod limits;
#[path = "../heap/stats/mod.rs"]
pub mod stats;

/// Why this build forwards, as a phrase. The build script chooses it.
pub const REASON: &str = env!("RSEQ_ALLOC_FORWARDING_REASON");

pub mod instance {
    /// Which front end serves small allocations.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    #[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "lowercase"))]
    pub enum Mode {
        /// A cache for each CPU, updated by restartable sequences.
        PerCpu,
        /// A cache for each thread.
        PerThread,
        /// None: every call goes to the system allocator. This variant exists only in
        /// [builds that forward](crate#where-it-runs), where it is always the mode.
        System,
    }
}

pub mod exempt {
    pub fn exempt_from_hard_limit<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
}

pub mod installed {
    pub fn warn_unless_global() {}
}

pub mod relocation {
    pub fn should_move(_address: usize) -> bool {
        false
    }

    pub fn steer(_: usize, _: usize, _: usize, _: impl FnOnce() -> Option<*mut u8>) -> Option<*mut u8> {
        None
    }
}

pub mod start {
    use super::instance::Mode;

    pub struct Started {
        pub mode: Mode,
    }

    pub fn started() -> &'static Started {
        &Started { mode: Mode::System }
    }
}

pub mod control {
    pub fn pressure() -> f64 {
        0.0
    }

    pub fn release_cpu(_cpu: usize) -> usize {
        0
    }

    pub fn release_own_cache() -> usize {
        0
    }

    pub fn run_upkeep() -> usize {
        0
    }

    pub fn release_free() -> usize {
        0
    }

    pub fn set_per_cpu_budget(_bytes: usize) {}

    pub fn set_thread_budget(_bytes: usize) {}

    pub fn set_limits(soft: Option<usize>, hard: Option<usize>) {
        if [soft, hard].into_iter().flatten().any(|bytes| bytes != usize::MAX) {
            super::limits::warn_of_no_effect();
        }
    }
}

#[cfg(feature = "profiling")]
#[path = "../heap/profiling"]
pub mod profiling {
    pub mod report;

    pub fn unsampled<T>(work: impl FnOnce() -> T) -> T {
        work()
    }

    /// It never runs.
    pub mod profiler {
        use crate::heap::profiling::report::Snapshot;

        pub struct Totals {
            pub live: (),
            pub peak: (),
        }

        pub fn start() {}

        pub fn stop() {}

        pub fn set_sample_bytes(_bytes: usize) {}

        pub fn set_paused(_paused: bool) {}

        pub fn is_running() -> bool {
            false
        }

        pub fn snapshot(_live: fn(&Totals)) -> Option<Snapshot> {
            Some(Snapshot)
        }
    }
}
