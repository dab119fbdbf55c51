//! Work that the hard limit lets through, so that a program can find out why memory is short.

use core::sync::atomic::{Ordering, compiler_fence};

use crate::system::local::local;

/// Runs `work`, in which the calling thread may allocate past the hard limit. It may unwind.
pub fn exempt_from_hard_limit<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            compiler_fence(Ordering::SeqCst);
            local().beyond_hard_limit.set(self.0);
        }
    }
    let _restore = Restore(local().beyond_hard_limit.replace(true));
    // The compiler takes it that no allocation function reads the program's memory.
    compiler_fence(Ordering::SeqCst);
    work()
}
