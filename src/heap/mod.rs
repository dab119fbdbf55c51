//! The process's one heap: the layers joined together, and what spans them.
//!
//! Each module uses only those after it: `process` (load, `fork` and exit), `control`, `blocks`
//! (allocating and freeing), `evidence`, `stats`, `start`, `sampling`, `upkeep`, `threads`,
//! `exempt`, `instance`.

pub mod blocks;
pub mod control;
mod evidence;
pub mod exempt;
pub mod instance;
pub mod process;
#[cfg(feature = "profiling")]
pub mod sampling;
pub mod start;
pub mod stats;
mod threads;
pub mod upkeep;
