//! Moving a block out of a sparse span.
//!
//! The move is an ordinary allocation and free, so a wrapper around the allocator sees both. Only the cache
//! is steered: it is handed the right object before, and the old one is taken from it afterwards.

use super::blocks::small;
use super::instance::{MIDDLE, PAGE_MAP};
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::syscall::keeping_errno;

/// Any address will do.
pub fn should_move(address: usize) -> bool {
    PAGE_MAP.object_class_at(address).is_some_and(|class| MIDDLE.should_move(address, class))
}

/// If the block of `size` and `align` at `address` should move, runs `replace` and gives its result. That
/// allocates the like, copies, frees the old block and gives the new one, unless the allocation fails.
pub fn steer(
    address: usize,
    size: usize,
    align: usize,
    replace: impl FnOnce() -> Option<*mut u8>,
) -> Option<*mut u8> {
    let class = SizeClass::of(size, align)?;
    // A block keeps its sample, or stays without one. Another chance at each move would count it too often.
    #[cfg(feature = "profiling")]
    let replace = || super::profiling::unsampled(replace);
    #[cfg(feature = "accounts")]
    let replace = || super::accounts::moving(address, replace);
    keeping_errno(|| {
        // SAFETY: the object is new, and of this class.
        unsafe { small::put_on_top(MIDDLE.take_successor(address, class)?, class) };
        let new = replace();
        // SAFETY: the object has left the cache.
        small::pop_cached(class).inspect(|&old| unsafe { MIDDLE.retire(class, &[old]) });
        new
    })
}
