//! Work on real crates, in which the allocator is one cost among others.

pub mod data;
pub mod server;
