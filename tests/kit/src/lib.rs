//! What the tests and the benchmarks share. It does not depend on the allocator, so that the
//! allocator's own unit tests can use it.

pub mod execute;
pub mod program;
mod random;

pub use random::Random;
