//! The way past the hard limit, for the work that explains why it was reached.

use crate::system::local::local;

/// Runs `work`, in which the calling thread may allocate past the hard limit. It must not unwind.
pub fn beyond_hard_limit<T>(work: impl FnOnce() -> T) -> T {
    let before = local().ignores_hard_limit.replace(true);
    let result = work();
    local().ignores_hard_limit.set(before);
    result
}
