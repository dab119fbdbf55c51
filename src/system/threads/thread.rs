//! Threads: telling them apart, noticing their end, and starting one.
//!
//! A pid or a thread id is a poor identity. A child of `vfork` or `clone` shares this memory under other
//! ids, or under the same ones in a new pid namespace, and the kernel reuses both. These are all their uses:
//!
//! | use | why it holds |
//! |---|---|
//! | reaping a thread's record | See [`ThreadId::has_ended`]. A reused id only delays it. |
//! | waiting for the upkeep thread to end | The wait has a time limit, and nothing is freed after it. |
//! | telling that `main` has ended | The thread compares its own two ids, as it exits. |
//! | scheduling a new thread | Its starter does it before the thread can be reaped, and a child that shares memory starts none. |
//! | the CPUs at load; finding the control group | The id goes straight back to the kernel, or is compared with a list that the kernel writes in the reader's namespace. |
//! | names of profiles and their drafts; reports of misuse | They are labels. A draft, and a file of a series, is created only if the name is free. |
//!
//! Work that is done once in a process counts forks instead. The holder of a lock is known by [`identity`],
//! which a child that shares a thread's storage shares too.

use core::ffi::{CStr, c_void};
use core::mem::MaybeUninit;
use core::ptr;

use super::stack::on_spare_stack;
use crate::system::cpus::affinity_mask_bytes;
use crate::system::local::unaccounted;
use crate::system::relaxed::Relaxed;
use crate::system::scheduling;
use crate::system::syscall::{Errno, keeping_errno, syscall};

/// A number other than zero that no other live thread has, and that a thread keeps through `fork`.
pub fn identity() -> usize {
    // SAFETY: always callable.
    unsafe { libc::pthread_self() as usize }
}

/// A thread as the kernel knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadId {
    process: usize,
    thread: usize,
}

pub fn process_id() -> usize {
    // SAFETY: no arguments.
    unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0)
}

pub fn thread_id() -> usize {
    // SAFETY: no arguments.
    unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0)
}

/// Whether the caller's pid namespace has a thread with this id, in any process.
pub fn is_visible(thread: usize) -> bool {
    affinity_mask_bytes(thread) != Err(Errno(libc::ESRCH))
}

impl ThreadId {
    pub fn current() -> Self {
        Self { process: process_id(), thread: thread_id() }
    }

    pub fn is_main(self) -> bool {
        self.thread == self.process
    }

    /// True only if the thread has surely ended. A main thread always gets false.
    ///
    /// Only a thread of the same process can tell, and an equal pid does not prove that: a child that shares
    /// this memory may have the same pid in another namespace, where it finds none of our threads. However
    /// such a child was started, it is the main thread of its own process. After a fork the pid differs,
    /// and the thread may live on under a new id.
    pub fn has_ended(self) -> bool {
        !is_visible(self.thread) && {
            let caller = Self::current();
            caller.process == self.process && !caller.is_main()
        }
    }
}

/// A function that runs when a thread that armed it exits. Zero until it is created.
pub struct ExitHook {
    key_plus_one: Relaxed<u32>,
}

impl ExitHook {
    pub const fn new() -> Self {
        Self { key_plus_one: Relaxed::new(0) }
    }

    /// Sets the function, unless it is set. Its argument means nothing, and libc may also call it for
    /// a thread that only inherited the stack of one that armed it too late.
    pub fn create(&self, at_exit: unsafe extern "C" fn(*mut c_void)) {
        let mut key = 0;
        if self.key_plus_one.get() == 0
            // SAFETY: libc writes one key, and does not allocate.
            && unsafe { libc::pthread_key_create(&raw mut key, Some(at_exit)) } == 0
        {
            self.key_plus_one.set(key + 1);
        }
    }

    /// Arms the hook for the calling thread. libc may allocate here, so hold no lock.
    pub fn arm(&self) -> bool {
        self.key_plus_one.get().checked_sub(1).is_some_and(|key| {
            // SAFETY: the key was created, and the value is never read.
            keeping_errno(|| unsafe { libc::pthread_setspecific(key, ptr::dangling()) } == 0)
        })
    }
}

/// Starts a detached thread with every signal blocked, which is scheduled as an ordinary thread of
/// the process whatever the caller is. libc allocates here, so hold no lock; and never call this on
/// the way from `free`, which glibc calls with its own thread lock held.
pub fn spawn(run: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    on_spare_stack(|| unaccounted(|| spawn_here(run)))
}

fn spawn_here(run: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    /// The usual default. To look the default up, glibc takes a lock under which it also allocates.
    const STACK_BYTES: usize = 8 << 20;
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (mut thread, mut attributes) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: libc fills each value before it is read. The new thread inherits the full mask.
    keeping_errno(|| unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_BYTES);
        let started =
            libc::pthread_create(thread.as_mut_ptr(), attributes.as_ptr(), run, ptr::null_mut()) == 0;
        if started {
            // The caller does this, since a thread that took after it might never get to run.
            kernel_id(thread.assume_init()).inspect(|&id| scheduling::make_ordinary(id, process_id()));
            libc::pthread_detach(thread.assume_init());
        }
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        started
    })
}

/// The kernel's id for a thread, or `None` if it has ended. libc tells it only as a part of the
/// number of the thread's CPU clock: inverted, above three bits that say which kind of clock.
///
/// # Safety
/// The thread has been neither joined nor detached.
unsafe fn kernel_id(thread: libc::pthread_t) -> Option<usize> {
    let mut clock = 0;
    // SAFETY: as the caller promises; libc writes one number.
    let known = unsafe { libc::pthread_getcpuclockid(thread, &raw mut clock) } == 0;
    usize::try_from(!(clock >> 3)).ok().filter(|&id| known && id != 0)
}

/// Names the calling thread for `ps` and debuggers.
pub fn set_name(name: &CStr) {
    // SAFETY: the kernel reads a string that ends in a zero byte.
    let _ = unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_NAME as usize, name.as_ptr() as usize]) };
}
