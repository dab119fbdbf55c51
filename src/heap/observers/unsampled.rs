//! What stands in for `sampled` without the profiler: no block is ever one of those.

use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::middle::Contents;

#[inline(always)]
pub fn count_down(_size: usize) -> bool {
    false
}

#[inline(always)]
pub fn undo_count(_size: usize) {}

#[inline(always)]
pub fn may_hold(_block: *mut u8) -> bool {
    false
}

pub fn take(_class: SizeClass, _size: usize) -> Option<(*mut u8, Contents)> {
    None
}

/// # Safety
/// None is needed. The real function frees the object.
pub unsafe fn free(_object: Object, _class: SizeClass) -> bool {
    false
}
