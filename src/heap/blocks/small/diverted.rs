//! The hit while blocks are being sampled. Its length is most of what profiling costs, so all that
//! is rare is a jump to another function.

use super::{Route, allocate_from, allocate_missed, free_missed, free_to, pop};
use crate::heap::blocks::threads;
use crate::heap::instance::PER_CPU;
use crate::heap::sampling::guarded;
use crate::heap::sampling::{self, WATCHED};
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::system::local::{Local, local};

/// One comparison, in place of the test for a thread cache that the second tier needs anyway.
#[inline(always)]
pub(super) fn route(local: &Local) -> Route {
    let cache = threads::cache_in(local);
    let (address, diversion) =
        (cache.map_or(0, |cache| core::ptr::from_ref(cache).addr()), sampling::diversion());
    if address > diversion {
        // SAFETY: an address above another is not null.
        Route::ThreadCache(unsafe { cache.unwrap_unchecked() })
    } else if address == diversion {
        Route::Miss
    } else {
        Route::Diverted
    }
}

#[inline(always)]
pub(super) fn allocate(class: SizeClass, local: &Local) -> *mut u8 {
    if sampling::count_down(local, class.size()) {
        allocate_due(class)
    } else {
        allocate_uncounted(class, local)
    }
}

#[inline(always)]
fn allocate_uncounted(class: SizeClass, local: &Local) -> *mut u8 {
    pop(PER_CPU.gate(), local.area.get(), class).map_or_else(|| allocate_past_slab(class), Object::as_ptr)
}

#[inline(never)]
extern "C" fn allocate_past_slab(class: SizeClass) -> *mut u8 {
    // SAFETY: the record is this thread's.
    threads::cache().map_or_else(|| allocate_missed(class), |cache| unsafe { allocate_from(cache, class) })
}

#[cold]
#[inline(never)]
extern "C" fn allocate_due(class: SizeClass) -> *mut u8 {
    sampling::allocate_due(class, || allocate_uncounted(class, local()))
}

/// # Safety
/// The caller gives up `object`, which was allocated with this class.
#[inline(always)]
pub(super) unsafe fn free(object: Object, class: SizeClass, local: &Local) {
    // SAFETY: as the caller promises.
    unsafe {
        if WATCHED.suspects(object.addr().get()) {
            free_suspect(object, class)
        } else {
            free_unwatched(object, class, local)
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(always)]
unsafe fn free_unwatched(object: Object, class: SizeClass, local: &Local) {
    // SAFETY: as the caller promises, and the area is this thread's or is not registered.
    unsafe {
        if !PER_CPU.gate().push(local.area.get(), class, object.as_ptr()) {
            free_past_slab(object, class);
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_past_slab(object: Object, class: SizeClass) {
    // SAFETY: as the caller promises, and the record is this thread's.
    unsafe {
        threads::cache().map_or_else(|| free_missed(object, class), |cache| free_to(cache, object, class))
    }
}

/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_suspect(object: Object, class: SizeClass) {
    // SAFETY: as the caller promises.
    unsafe {
        if !(sampling::forget(object.as_ptr()) && guarded::free(object.as_ptr())) {
            free_unwatched(object, class, local());
        }
    }
}
