//! The handlers that carry the heap through `fork`.
//!
//! libc locks its own allocator last of all, but a handler runs before libc takes any of its locks.
//! A thread that holds one of those and allocates would wait for the forking thread, and be waited
//! for by it. So where this is the C heap, each such lock is dealt with before ours are taken:
//!
//! | lock | how |
//! |---|---|
//! | glibc's on its list of streams | the handler takes it first; it is recursive |
//! | glibc's in `popen` and `pthread_atfork` | those calls and the handler pass through [`GATE`] |
//! | all of static musl's | musl calls [`__malloc_atfork`] once it has them |
//!
//! A process with one thread takes no lock at all, as in glibc, so it may fork in a signal handler
//! that has interrupted an allocation.

use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;

use super::locks;
use crate::heap::observers::observers;
use crate::heap::upkeep_thread;
use crate::system::first_time;
use crate::system::fork_gate::Gate;
use crate::system::process::{StreamList, glibc_minor_version, is_single_threaded};
use crate::system::relaxed::Relaxed;
use crate::system::thread;

/// Whether libc calls [`__malloc_atfork`].
const LIBC_ASKS_FOR_THE_LOCKS: bool =
    cfg!(all(feature = "malloc", target_env = "musl", target_feature = "crt-static"));

/// Before glibc 2.36 the handlers may run with the lock of `pthread_atfork` held. A thread inside
/// the gate then waits for this `fork`, and does not allocate. Any other leaves within this time.
const GATE_TIME_LIMIT: Duration = Duration::from_millis(100);

static REGISTERED: AtomicBool = AtomicBool::new(false);
static GATE: Gate = Gate::new();
/// The identity of the thread that has taken the locks, or zero. Written with them held.
static LOCKED_BY: Relaxed<usize> = Relaxed::new(0);
/// Whether that thread entered the gate to do so.
static ENTERED_GATE: Relaxed<bool> = Relaxed::new(false);

/// Only the first call counts. The first handlers to be registered lock last, so that later ones may
/// wait for threads that allocate. libc may allocate here.
pub fn register_handlers() {
    if !REGISTERED.swap(true, Ordering::Relaxed) {
        // SAFETY: the handlers stay loaded, and libc calls them in pairs.
        unsafe { libc::pthread_atfork(Some(prepare), Some(resume_in_parent), Some(resume_in_child)) };
    }
}

/// Runs `call` at a time when no other thread holds the locks for a `fork`.
#[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
pub fn apart_from_forks<T>(call: impl FnOnce() -> T) -> T {
    let entered = GATE.enter(None);
    let result = call();
    if entered {
        GATE.leave();
    }
    result
}

extern "C" fn prepare() {
    if !(LIBC_ASKS_FOR_THE_LOCKS || is_single_threaded()) {
        lock();
    }
}

/// musl's `fork` calls this if there are other threads: with a negative `stage` before the system
/// call, and again after it. The handlers that run then give the locks up.
#[cfg_attr(all(feature = "malloc", target_env = "musl", target_feature = "crt-static"), unsafe(no_mangle))]
#[allow(dead_code, reason = "only musl calls it")]
extern "C" fn __malloc_atfork(stage: core::ffi::c_int) {
    if stage < 0 && REGISTERED.load(Ordering::Relaxed) {
        lock();
    }
}

fn lock() {
    let entered = GATE.enter(glibc_minor_version().filter(|&minor| minor < 36).map(|_| GATE_TIME_LIMIT));
    // SAFETY: locking asks nothing of the caller.
    unsafe { StreamList::Lock.apply() };
    locks::lock_all();
    LOCKED_BY.set(thread::identity());
    ENTERED_GATE.set(entered);
}

/// Whether this thread, or the one that it was forked from, ran [`lock`]. It answers yes only once.
fn take_over_locks() -> bool {
    LOCKED_BY.get() == thread::identity() && LOCKED_BY.replace(0) != 0
}

extern "C" fn resume_in_parent() {
    if !take_over_locks() {
        return;
    }
    let entered = ENTERED_GATE.get();
    // SAFETY: this thread took these locks.
    unsafe {
        locks::unlock_all();
        StreamList::Unlock.apply();
    }
    if entered {
        GATE.leave();
    }
}

extern "C" fn resume_in_child() {
    let locked = take_over_locks();
    locks::reset_in_child(locked);
    first_time::forget_after_fork();
    observers().for_each(|observer| observer.in_forked_child());
    if locked {
        // SAFETY: the thread that this one was forked from took these locks.
        unsafe {
            locks::unlock_all();
            StreamList::Reset.apply();
        }
        GATE.leave();
    }
    upkeep_thread::anchor_here(false);
}
