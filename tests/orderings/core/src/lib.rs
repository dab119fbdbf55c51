//! Stands in for `core`, so that loom can check the allocator's code as it is written.
//!
//! loom's own atomics cannot be constants, zeroed memory or casts, and the allocator's are all three. These
//! have the real layout. During a race each keeps its memory as it is, and a loom atomic holds the difference.

pub use core::*;

mod atomic;
pub mod race;

pub mod sync {
    pub mod atomic {
        pub use crate::atomic::*;
    }
}

pub mod hint {
    pub use core::hint::*;

    pub fn spin_loop() {
        if crate::race::is_running() {
            loom::thread::yield_now();
        }
    }
}
