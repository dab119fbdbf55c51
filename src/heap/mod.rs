//! The process's one heap: the layers joined together, and what spans them.
//!
//! Each module uses only those after it: `process` (load, `fork` and exit), `control`, `installed`, `accounts`, `blocks`
//! (allocating and freeing), `refusal`, `stats`, `start`, `profiling`, `upkeep`, `threads`,
//! `exempt`, `instance`.

#[cfg(feature = "accounts")]
pub mod accounts;
pub mod blocks;
pub mod control;
pub mod exempt;
pub mod installed;
pub mod instance;
pub mod process;
#[cfg(feature = "profiling")]
pub mod profiling;
mod refusal;
pub mod relocation;
pub mod sizes;
pub mod start;
pub mod stats;
mod threads;
pub mod upkeep;
