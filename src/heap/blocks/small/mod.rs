//! Objects of a size class: the inlined hit, the per-thread hit behind it, and the miss.
//!
//! The functions behind the inlined ones are `extern "C"` so that callers know they cannot unwind.
//! They are handed the thread's storage: finding it in this crate would cost them a stack frame.

#[cfg(feature = "profiling")]
mod diverted;

#[cfg(feature = "profiling")]
use self::diverted::route;
use crate::front::per_cpu::slab::Gate;
use crate::front::per_thread::record::Record;
use crate::heap::blocks::threads;
use crate::heap::control;
use crate::heap::instance::{HITS, PAGE_HEAP, PER_CPU, PER_THREAD};
use crate::heap::upkeep::thread as upkeep_thread;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::system::local::{Local, area, local};
use crate::system::rseq::Area;

/// Every call goes to the second tier, where the ledger is kept.
const CHECKED: bool = cfg!(feature = "checked");

/// Null when memory has run out.
#[inline(always)]
pub fn allocate(class: SizeClass) -> *mut u8 {
    try_pop(class).map_or_else(|| allocate_second_tier(class, local()), Object::as_ptr)
}

/// The hit alone.
#[inline(always)]
pub fn try_pop(class: SizeClass) -> Option<Object> {
    if CHECKED { None } else { pop(&HITS, area(), class) }
}

#[inline(always)]
fn pop(gate: &Gate, area: &Area, class: SizeClass) -> Option<Object> {
    // SAFETY: every area here is from this thread's storage: its own, or one that is not registered.
    unsafe { gate.pop(area, class) }
}

/// # Safety
/// The caller gives up `object`, which was allocated with this class.
#[inline(always)]
pub unsafe fn free(object: *mut u8, class: SizeClass) {
    // SAFETY: as the caller promises.
    unsafe {
        if !try_push(object, class) {
            free_second_tier(Object::new_unchecked(object), class, local());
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
    !CHECKED && unsafe { HITS.push(area(), class, object) }
}

/// What follows a miss of [`try_pop`].
#[cold]
#[inline(never)]
extern "C" fn allocate_second_tier(class: SizeClass, local: &Local) -> *mut u8 {
    #[cfg(feature = "checked")]
    return crate::heap::blocks::checked::enter(
        pop(&HITS, area(), class).map_or_else(|| allocate_routed(class, local), Object::as_ptr),
        class.size(),
    );
    #[cfg(not(feature = "checked"))]
    allocate_routed(class, local)
}

#[inline(always)]
fn allocate_routed(class: SizeClass, local: &Local) -> *mut u8 {
    match route(local) {
        // SAFETY: the record is this thread's.
        Route::ThreadCache(cache) => unsafe { allocate_from(cache, class) },
        Route::Miss => allocate_missed(class),
        #[cfg(feature = "profiling")]
        Route::Diverted => diverted::allocate(class, local),
    }
}

/// # Safety
/// `cache` is the calling thread's.
#[inline(always)]
unsafe fn allocate_from(cache: &Record, class: SizeClass) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { cache.pop(class) }.map_or_else(|| allocate_missed(class), Object::as_ptr)
}

/// What follows a miss of [`try_push`].
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
pub unsafe extern "C" fn free_second_tier(object: Object, class: SizeClass, local: &Local) {
    #[cfg(feature = "checked")]
    crate::heap::blocks::checked::strike(object.as_ptr(), Some(class));
    // SAFETY: as the caller promises, and the record and the area are this thread's.
    unsafe {
        if CHECKED && HITS.push(area(), class, object.as_ptr()) {
            return;
        }
        match route(local) {
            Route::ThreadCache(cache) => free_to(cache, object, class),
            Route::Miss => free_missed(object, class),
            #[cfg(feature = "profiling")]
            Route::Diverted => diverted::free(object, class, local),
        }
    }
}

/// # Safety
/// As for [`free`], and `cache` is the calling thread's.
#[inline(always)]
unsafe fn free_to(cache: &Record, object: Object, class: SizeClass) {
    // SAFETY: as the caller promises.
    unsafe {
        if !cache.push(class, object) {
            free_missed(object, class);
        }
    }
}

/// Where a call goes from the second tier.
enum Route {
    ThreadCache(&'static Record),
    Miss,
    #[cfg(feature = "profiling")]
    Diverted,
}

#[cfg(not(feature = "profiling"))]
#[inline(always)]
fn route(local: &Local) -> Route {
    threads::cache_in(local).map_or(Route::Miss, Route::ThreadCache)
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
    let object = control::or_after_reclaiming(class.size(), refill);
    upkeep_thread::note_allocation(class.size() * class.batch());
    crate::heap::evidence::note_size(PAGE_HEAP.backed().bytes());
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
