//! The one seam through which the features `profiling`, `accounts` and `checked` observe the heap. The rest of
//! the heap reports events here, and never asks which features are on.
//!
//! | module | job |
//! |---|---|
//! | this one | the events of the process |
//! | `blocks` | the events of a block, which are inlined, and compile to nothing without the features |
//! | `sampled` | the small blocks that the profiler keeps out of the caches |
//! | `checked` | the ledger of live blocks |
//!
//! Accounts also need the size of each block that is freed, so `accounts::blocks` wraps the heap's calls.

pub mod blocks;
#[cfg(feature = "checked")]
mod checked;
#[cfg_attr(not(feature = "profiling"), path = "unsampled.rs")]
pub mod sampled;

use crate::settings::Settings;
use crate::system::lock::RawLock;

/// A feature that watches the heap. No lock of the heap's is held at a call, unless its comment says so.
pub(super) trait Observer {
    /// The allocator has been loaded. It may allocate.
    fn at_load(&self) {}

    /// Start-up is about to end, and holds its lock. It must not allocate.
    fn at_start(&self, _settings: &Settings) {}

    /// Shows `fork` its locks, which come after all of the heap's.
    fn for_each_lock(&self, _visit: &mut dyn FnMut(&RawLock)) {}

    /// Only the calling thread has come along. It may hold every lock.
    fn in_forked_child(&self) {}

    /// Whether the calling thread is allocating for this observer's report.
    fn is_reporting_here(&self) -> bool {
        false
    }

    /// The hard limit is about to refuse an allocation, for the first time in this process.
    fn at_first_refusal(&self) {}

    fn at_exit(&self) {}
}

const OBSERVERS: &[&dyn Observer] = &[
    #[cfg(feature = "profiling")]
    &super::profiling::Profiling,
    #[cfg(feature = "accounts")]
    &super::accounts::Accounts,
    #[cfg(feature = "checked")]
    &checked::Checks,
];

/// Those of this build, in the order of their locks.
pub(super) fn observers() -> impl Iterator<Item = &'static dyn Observer> {
    OBSERVERS.iter().copied()
}
