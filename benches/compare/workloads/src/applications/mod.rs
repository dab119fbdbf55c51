//! Work on real crates, in which the allocator is one cost among others.

pub mod columns;
pub mod compilers;
pub mod documents;
pub mod maps;
pub mod parallel;
pub mod server;
