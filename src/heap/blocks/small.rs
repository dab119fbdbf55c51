//! Objects of a size class: the inlined hit, the per-thread hit behind it, and the miss.
//!
//! The functions behind the inlined ones are `extern "C"` so that callers know they cannot unwind.
//! They are handed the thread's storage: finding it in this crate would cost them a stack frame.
//!
//! `size` is what the program asked for, and is above zero. A `WARY` free is C's, which also stops a
//! program that frees one block twice in a row.

use super::exhaustion::or_after_reclaiming;
use crate::front::Fetch;
use crate::front::per_cpu::sections;
use crate::heap::instance::{HEAP, PAGE_MAP};
use crate::heap::observers::blocks::{HEAR_OF_ALL, after_miss, hand_out_small, take_back_small};
use crate::heap::observers::sampled;
use crate::heap::start::bound_thread;
use crate::heap::threads;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::middle::Contents;
use crate::system::hint::cold_path;
use crate::system::local::{Local, local, view};

/// Null when memory has run out.
#[inline(always)]
pub fn allocate(class: SizeClass, size: usize) -> *mut u8 {
    if sampled::count_down(size) {
        return hand_out_small(allocate_due(class, size), class);
    }
    hand_out_small(allocate_uncounted(class), class)
}

#[inline(always)]
fn allocate_uncounted(class: SizeClass) -> *mut u8 {
    sections::pop(view(), class).map_or_else(|| allocate_second_tier(class, local()), Object::as_ptr)
}

#[cold]
#[inline(never)]
extern "C" fn allocate_due(class: SizeClass, size: usize) -> *mut u8 {
    sampled::take(class, size).map_or_else(|| allocate_uncounted(class), |(block, _)| block)
}

/// The hit alone. If it misses, nothing has changed.
#[inline(always)]
pub fn try_pop(class: SizeClass, size: usize) -> Option<Object> {
    let is_due = sampled::count_down(size);
    let object = if HEAR_OF_ALL || is_due { None } else { sections::pop(view(), class) };
    if object.is_none() {
        sampled::undo_count(size);
    }
    object
}

/// As [`allocate`], with the first `size` bytes zero.
#[inline]
pub fn allocate_zeroed(class: SizeClass, size: usize) -> *mut u8 {
    if class.has_many_pages() {
        return allocate_long(class, size, true);
    }
    let block = allocate(class, size);
    if !block.is_null() {
        // SAFETY: the block is new, and holds `size` bytes.
        unsafe { block.write_bytes(0, size) };
    }
    block
}

/// As [`allocate`], for an object of many pages, which the program may barely write.
#[inline(never)]
pub fn allocate_long(class: SizeClass, size: usize, zeroed: bool) -> *mut u8 {
    let (block, contents) = allocate_maybe_untouched(class, size);
    if !block.is_null() {
        // SAFETY: the block is new, and holds `size` bytes.
        unsafe { HEAP.prepare_object(block.addr()..block.addr() + size, contents, zeroed) };
    }
    block
}

#[inline(always)]
fn allocate_maybe_untouched(class: SizeClass, size: usize) -> (*mut u8, Contents) {
    if let Some((block, contents)) = sampled::count_down(size).then(|| sampled::take(class, size)).flatten() {
        return (hand_out_small(block, class), contents);
    }
    let (block, contents) =
        pop_cached(class).map_or_else(|| refill(class, Fetch::One), |hit| (hit.as_ptr(), Contents::Unknown));
    (hand_out_small(block, class), contents)
}

/// # Safety
/// The caller gives up `object`, which was allocated with this class.
#[inline(always)]
pub unsafe fn free(object: *mut u8, class: SizeClass) {
    let is_ordinary = !sampled::may_hold(object);
    // SAFETY: as the caller promises.
    unsafe {
        if !(is_ordinary && try_push::<false>(object, class)) {
            cold_path();
            free_second_tier::<false>(Object::new_unchecked(object), class, local());
        }
    }
}

/// The hit alone. It always misses for [`SizeClass::NONE`].
///
/// # Safety
/// As for [`free`], unless the class is [`SizeClass::NONE`]. The object is neither sampled nor guarded.
#[inline(always)]
pub unsafe fn try_push<const WARY: bool>(object: *mut u8, class: SizeClass) -> bool {
    // SAFETY: as the caller promises.
    !HEAR_OF_ALL && unsafe { sections::push::<WARY>(view(), class, object) }
}

/// The object on top of the thread's cache, of either kind. No observer hears of it.
#[inline(always)]
pub fn pop_cached(class: SizeClass) -> Option<Object> {
    // SAFETY: the record is this thread's.
    sections::pop(view(), class).or_else(|| unsafe { threads::cache()?.pop(class) })
}

/// Puts an object there, if there is room.
///
/// # Safety
/// The caller gives up `object` if this succeeds. It is of this class, and neither sampled nor guarded.
pub unsafe fn push_cached(object: Object, class: SizeClass) -> bool {
    // SAFETY: as the caller promises, and the record is this thread's.
    unsafe {
        sections::push::<false>(view(), class, object.as_ptr())
            || threads::cache().is_some_and(|cache| cache.push::<false>(class, object))
    }
}

/// What follows a miss of the slab.
#[cold]
#[inline(never)]
extern "C" fn allocate_second_tier(class: SizeClass, local: &Local) -> *mut u8 {
    // SAFETY: the record is this thread's.
    let hit = threads::cache_in(local).and_then(|cache| unsafe { cache.pop(class) });
    hit.map_or_else(|| allocate_missed(class), Object::as_ptr)
}

/// What follows a miss of [`try_push`].
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
pub unsafe extern "C" fn free_second_tier<const WARY: bool>(object: Object, class: SizeClass, local: &Local) {
    take_back_small(object.as_ptr(), class);
    // SAFETY: as the caller promises.
    unsafe {
        if sampled::may_hold(object.as_ptr()) {
            return free_maybe_sampled(object, class);
        }
        free_unsampled::<WARY>(object, class, local);
    }
}

/// # Safety
/// As for [`free`], and the object is neither sampled nor guarded.
#[inline(always)]
unsafe fn free_unsampled<const WARY: bool>(object: Object, class: SizeClass, local: &Local) {
    // SAFETY: as the caller promises, and the record is this thread's.
    unsafe {
        let kept = (HEAR_OF_ALL && sections::push::<WARY>(view(), class, object.as_ptr()))
            || threads::cache_in(local).is_some_and(|cache| cache.push::<WARY>(class, object));
        if !kept {
            free_missed(object, class);
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_maybe_sampled(object: Object, class: SizeClass) {
    // SAFETY: as the caller promises.
    unsafe {
        if !sampled::free(object, class) {
            free_unsampled::<true>(object, class, local());
        }
    }
    if HEAP.tiers().guest.as_ref().is_some_and(|guest| guest.pages.has_surplus()) {
        HEAP.upkeep.settle(crate::back::tuning::RELEASE_PER_CALL);
    }
}

#[inline(never)]
extern "C" fn allocate_missed(class: SizeClass) -> *mut u8 {
    refill(class, Fetch::Batch).0
}

#[inline(always)]
fn refill(class: SizeClass, fetch: Fetch) -> (*mut u8, Contents) {
    let successor = &bound_thread().successor;
    if !successor.get().is_null() && PAGE_MAP.object_class_at(successor.get().addr()) == Some(class) {
        return (successor.replace(core::ptr::null_mut()), Contents::Unknown);
    }
    let taken = or_after_reclaiming(class.size(), class.span_pages(), || HEAP.refill(class, fetch));
    HEAP.upkeep.after_allocation(class.size() * class.batch());
    after_miss();
    taken.map_or((core::ptr::null_mut(), Contents::Unknown), |(object, contents)| (object.as_ptr(), contents))
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_missed(object: Object, class: SizeClass) {
    bound_thread();
    // SAFETY: as the caller promises.
    unsafe { HEAP.overflow(object, class) };
}
