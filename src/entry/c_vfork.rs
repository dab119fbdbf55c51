//! `vfork` and `clone`, whose child can run on the calling thread's storage.
//!
//! The kernel does not carry a registration over to a child that shares the address space. Such a child
//! would read its parent's CPU from the parent's area, and no section of its would ever be aborted. So
//! the thread's seat is marked *shared* first, and every section misses for as long as the child may run.

use core::ffi::c_int;

use crate::system::arch::vfork::vfork_between;
use crate::system::local::{SavedArea, local};
use crate::system::syscall::{Errno, set_errno};

/// glibc before 2.25 answers `getpid` from a copy in the calling thread's descriptor, unless that is negative. Its
/// own `vfork` negates the copy while the child runs. So does this, if the copy is the caller's id times `sign`.
#[cfg(target_env = "gnu")]
fn negate_cached_pid(sign: libc::pid_t) {
    use crate::system::{arch::vfork::OLD_GLIBC_PID_AT, process::glibc_minor_version, thread::process_id};

    if glibc_minor_version().is_some_and(|minor| minor < 25) {
        let expected = sign * process_id() as libc::pid_t;
        // SAFETY: in these versions the descriptor has that field, and no other thread writes it.
        unsafe {
            let copy = (libc::pthread_self() as usize + OLD_GLIBC_PID_AT) as *mut libc::pid_t;
            if libc::pthread_self() != 0 && copy.read_volatile() == expected {
                copy.write_volatile(-expected);
            }
        }
    }
}

extern "C" fn before_vfork() -> SavedArea {
    #[cfg(target_env = "gnu")]
    negate_cached_pid(1);
    local().seat.share()
}

/// Runs in the parent, with what the system call gave.
///
/// # Safety
/// `saved` comes from the latest sharing of this thread's seat.
unsafe extern "C" fn after_vfork(result: c_int, saved: SavedArea) -> libc::pid_t {
    // SAFETY: as the caller promises. The child has ended or has an address space of its own.
    unsafe { local().end_sharing(saved) };
    #[cfg(target_env = "gnu")]
    negate_cached_pid(-1);
    if result < 0 {
        set_errno(Errno(-result));
    }
    result.max(-1)
}

/// # Safety
/// As for libc's function.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn vfork() -> libc::pid_t {
    vfork_between!(before_vfork, after_vfork)
}

/// glibc's second name for it. A static glibc defines that beside names which it needs itself.
///
/// # Safety
/// As for libc's function.
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __vfork() -> libc::pid_t {
    vfork_between!(before_vfork, after_vfork)
}

/// The last three arguments are optional. They are only passed on, whatever they hold.
///
/// # Safety
/// As for glibc's function.
#[cfg(target_env = "gnu")]
#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    run: usize,
    stack: usize,
    flags: c_int,
    argument: usize,
    parent_id: usize,
    storage: usize,
    child_id: usize,
) -> c_int {
    unsafe extern "C" {
        fn __clone(run: usize, stack: usize, flags: c_int, argument: usize, ...) -> c_int;
    }
    let shares_storage = flags & (libc::CLONE_VM | libc::CLONE_SETTLS) == libc::CLONE_VM;
    let waits = flags & libc::CLONE_VFORK != 0;
    if shares_storage && !waits {
        crate::heap::start::share_thread_for_good();
    }
    let saved = (shares_storage && waits).then(|| local().seat.share());
    // SAFETY: the arguments are the caller's. With a saved area, the call returns once the child has ended or
    // has an address space of its own.
    unsafe {
        let child = __clone(run, stack, flags, argument, parent_id, storage, child_id);
        if let Some(saved) = saved {
            local().end_sharing(saved);
        }
        child
    }
}
