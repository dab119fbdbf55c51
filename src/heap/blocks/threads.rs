//! What a thread is given at its first miss, and gives back when it exits.
//!
//! In per-CPU mode over glibc's registration that is just a pointer to its rseq area. Otherwise it
//! is a record, which holds the thread's cache or its own area. A thread that has neither, such as
//! one that is past its exit hook, is served an object at a time by the middle layer.

use core::ffi::c_void;

use crate::front::per_thread::record::Record;
use crate::heap::instance::Mode;
use crate::heap::instance::PER_THREAD;
use crate::heap::start::started;
use crate::system::local::{Local, NO_AREA, local};
use crate::system::rseq::libc_area;
use crate::system::thread::ExitHook;

static EXIT: ExitHook = ExitHook::new();

/// Runs under the start lock, at load or at start-up, whichever is first. glibc allocates to set a
/// key past its 32nd, and loses what it set if that allocation sets a neighbouring key.
pub(crate) fn prepare() {
    EXIT.create(unbind);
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

/// Binds the calling thread, if that has not been done.
#[inline(always)]
pub fn ensure_bound() {
    if !local().bound.get() {
        bind();
    }
}

#[cold]
fn bind() {
    let (local, mode) = (local(), started().mode);
    local.bound.set(true);
    if mode == Mode::PerCpu
        && let Some(area) = libc_area()
    {
        return local.area.set(area);
    }
    let Some(record) = PER_THREAD.create() else { return local.bound.set(false) };
    local.record.set(core::ptr::from_ref(record).cast());
    local.area.set(&record.area);
    // SAFETY: the record is removed only after `unbind` has unregistered the area, or once this
    // thread has ended. No other thread is given the area.
    if !(mode == Mode::PerCpu && unsafe { record.area.register() }) {
        local.cache.set(local.record.get());
    }
    // If libc has already run this thread's last destructors, the record waits to be reaped.
    EXIT.arm();
}

extern "C" fn unbind(_: *mut c_void) {
    let Some(record) = record().filter(|record| record.area.unregister()) else { return };
    let local = local();
    local.area.set(&NO_AREA);
    local.cache.set(core::ptr::null());
    local.record.set(core::ptr::null());
    // SAFETY: the record is this thread's, its area is not registered, and nothing here leads to it.
    unsafe { PER_THREAD.destroy(record) };
}
