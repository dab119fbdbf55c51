//! Raw system calls. They bypass libc's wrappers, which set `errno`, are cancellation points and
//! can be interposed by code that allocates.

use core::sync::atomic::AtomicU32;
use core::time::Duration;

use crate::system::arch;

/// The kernel's reason for refusing a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl Errno {
    /// Why the thread's latest call of libc's failed.
    pub fn last() -> Self {
        // SAFETY: libc gives each thread an `errno` that lives as long as the thread.
        Self(unsafe { *libc::__errno_location() })
    }
}

/// Makes system call `number`; arguments left out are zero.
///
/// # Safety
/// The call must be sound with these arguments: pointers valid, no mapping in use destroyed.
#[inline]
pub unsafe fn syscall<const N: usize>(number: i64, given: [usize; N]) -> Result<usize, Errno> {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    // SAFETY: as the caller promises.
    let result = unsafe { arch::syscall(number, args) };
    match result {
        -4095..0 => Err(Errno(-result as i32)),
        _ => Ok(result as usize),
    }
}

/// Sleeps while `word` holds `expected`, for at most `timeout`. May return early for no reason.
pub fn futex_wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout
        .map(|time| libc::timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() });
    let timeout = timeout.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let args = [word.as_ptr() as usize, operation, expected as usize, timeout as usize];
    // SAFETY: the word and the timeout outlive the call, which only reads them.
    let _ = unsafe { syscall(libc::SYS_futex, args) };
}

/// Wakes one thread that sleeps on `word`.
pub fn futex_wake(word: &AtomicU32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: waking uses the address only as a key.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, operation, 1]) };
}

/// Whether the aligned word at `address` holds `value`; `None` if it cannot be read. It cannot fault.
pub fn word_holds(address: usize, value: u32) -> Option<bool> {
    let operation = (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the kernel compares the word, and then wakes and moves no waiter.
    match unsafe { syscall(libc::SYS_futex, [address, operation, 0, 0, address, value as usize]) } {
        Ok(_) => Some(true),
        Err(errno) => (errno == Errno(libc::EAGAIN)).then_some(false),
    }
}

/// False if the aligned word at `address` cannot be written. It cannot fault, and leaves the word as it is.
pub fn can_write(address: usize) -> bool {
    let operation = (libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG) as usize;
    let add_zero = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 0, libc::FUTEX_OP_CMP_EQ, 0) as usize;
    // SAFETY: the kernel adds zero to the word, and a waiter that it wakes must expect that anyway.
    let outcome = unsafe { syscall(libc::SYS_futex, [address, operation, 0, 0, address, add_zero]) };
    outcome != Err(Errno(libc::EFAULT))
}

/// Runs `call`, which may use libc, and puts `errno` back as it was.
#[inline(always)]
pub fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: libc gives each thread an `errno` that lives as long as the thread.
    let (errno, saved) = unsafe { (libc::__errno_location(), *libc::__errno_location()) };
    let result = call();
    // SAFETY: as above.
    unsafe { *errno = saved };
    result
}

/// Tells a C caller why it got null.
pub fn set_errno(Errno(number): Errno) {
    // SAFETY: libc gives each thread an `errno` that lives as long as the thread.
    unsafe { *libc::__errno_location() = number };
}
