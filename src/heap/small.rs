//! Objects of a size class: the inlined hit, the per-thread hit behind it, and the miss.
//!
//! The functions behind the inlined ones are `extern "C"` so that callers know they cannot unwind.

use super::{HITS, PER_CPU, PER_THREAD, control, threads, upkeep_thread};
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::system::local::area;

/// Null when memory has run out.
#[inline(always)]
pub fn allocate(class: SizeClass) -> *mut u8 {
    try_pop(class).map_or_else(|| allocate_second_tier(class), Object::as_ptr)
}

/// The hit alone.
#[inline(always)]
pub fn try_pop(class: SizeClass) -> Option<Object> {
    // SAFETY: the area is this thread's, or is not registered.
    unsafe { HITS.pop(area(), class) }
}

/// # Safety
/// The caller gives up `object`, which was allocated with this class.
#[inline(always)]
pub unsafe fn free(object: *mut u8, class: SizeClass) {
    // SAFETY: as the caller promises.
    unsafe {
        if !try_push(object, class) {
            free_second_tier(Object::new_unchecked(object), class);
        }
    }
}

/// The hit alone. It always misses for [`SizeClass::NONE`].
///
/// # Safety
/// As for [`free`], unless the class is [`SizeClass::NONE`].
#[inline(always)]
pub unsafe fn try_push(object: *mut u8, class: SizeClass) -> bool {
    // SAFETY: as the caller promises, and the area is this thread's or is not registered.
    unsafe { HITS.push(area(), class, object) }
}

/// What follows a miss of [`try_pop`].
#[cold]
#[inline(never)]
pub extern "C" fn allocate_second_tier(class: SizeClass) -> *mut u8 {
    // SAFETY: the record is this thread's.
    match threads::cache().and_then(|cache| unsafe { cache.pop(class) }) {
        Some(object) => object.as_ptr(),
        None => allocate_missed(class),
    }
}

/// What follows a miss of [`try_push`].
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
pub unsafe extern "C" fn free_second_tier(object: Object, class: SizeClass) {
    // SAFETY: as the caller promises, and the record is this thread's.
    unsafe {
        if !threads::cache().is_some_and(|cache| cache.push(class, object)) {
            free_missed(object, class);
        }
    }
}

#[inline(never)]
extern "C" fn allocate_missed(class: SizeClass) -> *mut u8 {
    threads::ensure_bound();
    // SAFETY: the record and the area are this thread's.
    let refill = || unsafe {
        match threads::cache() {
            Some(cache) => PER_THREAD.refill(cache, class),
            None => PER_CPU.refill(area(), class),
        }
    };
    let object = control::or_after_reclaiming(refill);
    upkeep_thread::note_allocation(class.size() * class.batch());
    object.map_or(core::ptr::null_mut(), Object::as_ptr)
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_missed(object: Object, class: SizeClass) {
    threads::ensure_bound();
    // SAFETY: as the caller promises, and the record and the area are this thread's.
    unsafe {
        match threads::cache() {
            Some(cache) => PER_THREAD.overflow(cache, class, object),
            None => PER_CPU.overflow(area(), class, object),
        }
    }
    upkeep_thread::note_free();
}
