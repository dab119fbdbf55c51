//! Synthetic patterns, each of which leans on one part of an allocator. Each writes to every block
//! that it gets, as programs do, so the time until a block's address is known counts.

pub mod fixed;
pub mod growth;
pub mod in_step;
pub mod large;
pub mod latency;
pub mod migration;
pub mod mixed;
pub mod threads;
