//! Listening for a signal that the user has chosen.

use core::ffi::c_int;

use super::syscall::keeping_errno;

/// Has `handler` run on each `signal`. False, with nothing changed, if the signal has a handler already.
pub fn listen(signal: c_int, handler: extern "C" fn(c_int)) -> bool {
    // SAFETY: zeroes are a valid action, with an empty mask.
    keeping_errno(|| unsafe {
        let (mut before, mut action): (libc::sigaction, libc::sigaction) = core::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_RESTART | libc::SA_ONSTACK;
        libc::sigaction(signal, core::ptr::null(), &raw mut before) == 0
            && matches!(before.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN)
            && libc::sigaction(signal, &raw const action, core::ptr::null_mut()) == 0
    })
}
