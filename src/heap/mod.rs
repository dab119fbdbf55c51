//! The process's one heap: the layers joined together, and what spans them.
//!
//! Each module uses only those after it: `process` (load, `fork` and exit), `control`, `installed`, `accounts`, `blocks`
//! (allocating and freeing), `refusal`, `stats`, `start`, `profiling`, `linux_host`, `upkeep_thread`, `threads`,
//! `exempt`, `instance`. The rest name no global: `whole`, `upkeep`, `tiers`, `host`.
//! Only `observers` points back up, to the optional features.

#[cfg(feature = "accounts")]
pub mod accounts;
pub mod blocks;
pub mod control;
pub mod exempt;
mod host;
pub mod installed;
pub mod instance;
mod linux_host;
pub mod observers;
pub mod process;
#[cfg(feature = "profiling")]
pub mod profiling;
mod refusal;
pub mod relocation;
pub mod sizes;
pub mod start;
pub mod stats;
mod threads;
mod tiers;
pub mod upkeep;
pub mod upkeep_thread;
mod whole;
