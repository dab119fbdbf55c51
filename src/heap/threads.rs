//! What a thread is given at its first miss, and gives back when it exits.
//!
//! In per-CPU mode over glibc's registration that is just a pointer to its rseq area. Otherwise it
//! is a record, which holds the thread's cache or its own area. A thread that has neither, such as
//! one that is past its exit hook, is served an object at a time by the middle layer.

use core::ffi::c_void;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::instance::{Mode, PER_CPU, PER_THREAD};
use crate::front::per_thread::record::Record;
use crate::system::local::{Local, NO_AREA, local};
use crate::system::process::never_had_threads;
use crate::system::relaxed::Relaxed;
use crate::system::rseq::libc_area;
use crate::system::thread::ExitHook;

static EXIT: ExitHook = ExitHook::new();
/// The threads that have been bound since the process began, or was forked.
static BOUND: AtomicUsize = AtomicUsize::new(0);
/// The process was forked from one with threads, and libc may still say that it has had some.
static FORKED: Relaxed<bool> = Relaxed::new(false);

/// Runs under the start lock, at load or at start-up, whichever is first. glibc allocates to set a
/// key past its 32nd, and loses what it set if that allocation sets a neighbouring key.
/// `at_exit` is for every bound thread, and calls [`unbind`].
pub(super) fn prepare(at_exit: extern "C" fn(*mut c_void)) {
    EXIT.create(at_exit);
}

/// The calling thread's cache, if it has one.
#[inline(always)]
pub fn cache() -> Option<&'static Record> {
    cache_in(local())
}

/// The same, for a caller that has the thread's storage at hand.
#[inline(always)]
pub fn cache_in(local: &Local) -> Option<&'static Record> {
    // SAFETY: the pointer is null or this thread's record, until `unbind` clears it.
    unsafe { local.cache.get().cast::<Record>().as_ref() }
}

/// The calling thread's record, whether it holds a cache or an area.
pub fn record() -> Option<&'static Record> {
    // SAFETY: as in `cache_in`.
    unsafe { local().record.get().cast::<Record>().as_ref() }
}

/// How many threads have used the heap in this process.
pub fn bound() -> usize {
    BOUND.load(Ordering::Relaxed)
}

/// False if there is no sign that the process has ever had a second thread. It makes no system call.
#[inline]
pub fn may_be_several() -> bool {
    bound() > 1 || (!FORKED.get() && never_had_threads() == Some(false))
}

/// In a forked child, notes that only the calling thread came along.
pub fn adopt_after_fork() {
    FORKED.set(true);
    BOUND.store(usize::from(local().bound.get()), Ordering::Relaxed);
    PER_CPU.adopt_after_fork();
    PER_THREAD.adopt_after_fork(record());
}

/// Binds the calling thread, which is not bound yet.
#[cold]
pub fn bind(mode: Mode) {
    let local = local();
    if local.seat.is_shared() {
        return;
    }
    let libc_area = libc_area().filter(|_| mode == Mode::PerCpu);
    let record = if libc_area.is_none() { PER_THREAD.create() } else { None };
    let Some(area) = libc_area.or(record.map(|record| &record.area)) else { return };
    local.bound.set(true);
    BOUND.fetch_add(1, Ordering::Relaxed);
    // SAFETY: libc's area is this thread's for life. A record is removed only after `unbind` has
    // unregistered and replaced its area, or once this thread has ended. No other thread is given it.
    unsafe {
        local.seat.set_area(area);
        if let Some(record) = record {
            local.record.set(core::ptr::from_ref(record).cast());
            if !(mode == Mode::PerCpu && area.register()) {
                local.cache.set(local.record.get());
            }
        }
    }
    // If libc has already run this thread's last destructors, the record waits to be reaped.
    EXIT.arm();
}

/// Marks the calling thread's seat as shared with no end, and gives it a cache in place of the slab.
#[cfg(all(feature = "malloc", target_env = "gnu"))]
pub fn share_for_good(local: &Local) {
    local.is_shared_for_good.set(true);
    // A cache that a child made would be reaped when that child ends.
    if local.seat.is_shared() {
        return;
    }
    local.seat.share();
    if let Some(record) = record().or_else(|| PER_THREAD.create()) {
        local.record.set(core::ptr::from_ref(record).cast());
        local.cache.set(local.record.get());
        EXIT.arm();
    }
}

/// Takes back what the calling thread was given, as it exits.
pub(super) fn unbind() {
    let Some(record) = record().filter(|record| record.area.unregister()) else { return };
    let local = local();
    local.cache.set(core::ptr::null());
    local.record.set(core::ptr::null());
    // SAFETY: that area is never registered. The record is this thread's, its own area is not
    // registered either, and nothing here leads to it.
    unsafe {
        local.seat.set_area(&NO_AREA);
        PER_THREAD.destroy(record);
    }
}
