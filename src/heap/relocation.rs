//! Moving a block out of a sparse span.
//!
//! The move is an ordinary allocation and free, so a wrapper around the allocator sees both. Only the cache
//! is steered: it is handed the right object before, and the old one is taken from it afterwards.
//! If the cache can hold nothing of that class, the allocation will miss, and the object waits for that miss.

use super::blocks::small;
use super::instance::{MIDDLE, PAGE_MAP};
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::local::local;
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
    let replace = || super::observers::blocks::moving(address, replace);
    keeping_errno(|| {
        let (successor, waiting) = (MIDDLE.take_successor(address, class)?, &local().successor);
        // SAFETY: the object is of this class, and has left the cache or was never used.
        let retire = |object| unsafe { MIDDLE.retire(class, &[object]) };
        // SAFETY: the object is new, and of this class.
        while !unsafe { small::push_cached(successor, class) } {
            let Some(top) = small::pop_cached(class) else {
                waiting.set(successor.as_ptr());
                break;
            };
            retire(top);
        }
        let new = replace();
        if waiting.replace(core::ptr::null_mut()) == successor.as_ptr() {
            retire(successor);
        }
        if let Some(old) = small::pop_cached(class) {
            retire(old);
        }
        new
    })
}
