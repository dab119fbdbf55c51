//! What the layers must do for `fork`. `system::lock_order` has the order of their locks.
//!
//! The forking thread takes them all, so the child gets consistent lists. A slab whose lock is free
//! is consistent at every instruction. Objects in other threads' hands at that moment are lost to the child,
//! and so is a span that one of them was purging. Fork handlers that run while the locks are held may
//! allocate: the forking thread passes through them.

use crate::heap::instance::{HEAP, MIDDLE, PER_CPU, PER_THREAD, START_LOCK};
use crate::heap::observers::observers;
use crate::heap::{threads, upkeep_thread};
use crate::system::local::local;
use crate::system::lock::{RawLock, set_passing_for_fork};

/// The locks that keep the set of the others fixed.
fn structure_locks() -> [&'static RawLock; 4] {
    [START_LOCK.raw(), HEAP.upkeep.raw_lock(), PER_CPU.structure_lock(), MIDDLE.structure_lock()]
}

fn for_each_other_lock(mut visit: impl FnMut(&RawLock)) {
    PER_CPU.for_each_lock(&mut visit);
    PER_THREAD.for_each_lock(&mut visit);
    for (middle, pages) in HEAP.tiers().lower() {
        middle.for_each_lock(&mut visit);
        pages.for_each_lock(&mut visit);
    }
    observers().for_each(|observer| observer.for_each_lock(&mut visit));
}

/// Takes every lock. The calling thread may still allocate.
pub fn lock_all() {
    structure_locks().into_iter().for_each(|lock| _ = lock.acquire());
    for_each_other_lock(|lock| _ = lock.acquire());
    PER_CPU.prepare_for_fork(&local().seat);
    // SAFETY: this thread now holds every lock, and no guard.
    unsafe { set_passing_for_fork(true) };
}

/// # Safety
/// [`lock_all`] ran last on this thread, or on the one that it was forked from.
pub unsafe fn unlock_all() {
    // SAFETY: this thread holds every lock. Those that fix the set of locks go last.
    unsafe {
        set_passing_for_fork(false);
        for_each_other_lock(|lock| lock.release());
        structure_locks().into_iter().rev().for_each(|lock| lock.release());
    }
}

/// Tells the layers of a forked child that only the calling thread came along. Unless `locked` by
/// [`lock_all`], there was no other thread, and this one may be in the middle of an allocation.
pub fn reset_in_child(locked: bool) {
    if locked {
        threads::adopt_after_fork();
        upkeep_thread::forget_after_fork();
    }
}
