//! Synthetic patterns, each of which leans on one part of an allocator.

pub mod fixed;
pub mod mixed;
pub mod threads;
