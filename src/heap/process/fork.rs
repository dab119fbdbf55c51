//! The handlers that carry the heap through `fork`.

use super::locks;
use crate::heap::upkeep;
use crate::system::process::StreamList;

/// libc may allocate here.
pub(super) fn register_handlers() {
    // SAFETY: the handlers stay loaded, and libc calls them in pairs.
    unsafe { libc::pthread_atfork(Some(prepare), Some(resume_in_parent), Some(resume_in_child)) };
}

extern "C" fn prepare() {
    // SAFETY: locking asks nothing of the caller.
    unsafe { StreamList::Lock.apply() };
    locks::lock_all();
}

/// # Safety
/// [`prepare`] ran last on this thread.
unsafe extern "C" fn resume_in_parent() {
    // SAFETY: as the caller promises.
    unsafe {
        locks::unlock_all();
        StreamList::Unlock.apply();
    }
}

/// # Safety
/// [`prepare`] ran last on the thread that this one was forked from.
unsafe extern "C" fn resume_in_child() {
    locks::reset_in_child(true);
    #[cfg(feature = "profiling")]
    crate::heap::sampling::files::resume_after_fork();
    // SAFETY: as the caller promises.
    unsafe {
        locks::unlock_all();
        StreamList::Reset.apply();
    }
    upkeep::thread::anchor_here(false);
}
