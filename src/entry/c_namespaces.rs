//! `unshare` and `setns`, which the kernel may refuse to a process that has a second thread.
//!
//! A program that has joined its own threads cannot know of the upkeep thread. So after such a refusal
//! that thread ends, and the call is made again.

use core::ffi::c_int;

use crate::heap::upkeep_thread;
use crate::system::syscall::{Errno, set_errno, syscall};

fn change_namespaces(call: i64, arguments: [c_int; 2]) -> c_int {
    // SAFETY: both calls take only numbers.
    let attempt = || unsafe { syscall(call, arguments.map(|argument| argument as usize)) };
    let result = match attempt() {
        // The second is for a time namespace.
        refusal @ Err(Errno(libc::EINVAL | libc::EUSERS)) => {
            upkeep_thread::while_stopped(attempt).unwrap_or(refusal)
        }
        result => result,
    };
    result.map_err(set_errno).map_or(-1, |_| 0)
}

#[unsafe(no_mangle)]
extern "C" fn unshare(flags: c_int) -> c_int {
    change_namespaces(libc::SYS_unshare, [flags, 0])
}

#[unsafe(no_mangle)]
extern "C" fn setns(file: c_int, kinds: c_int) -> c_int {
    change_namespaces(libc::SYS_setns, [file, kinds])
}
