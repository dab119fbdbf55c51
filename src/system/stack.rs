//! A large stack, for work that is asked of a thread whose own may be small.

use core::ffi::{c_int, c_void};

use super::memory::{Linux, OS_PAGE, Os};
use super::syscall::{keeping_errno, syscall};

const STACK_BYTES: usize = 8 << 20;
const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

/// Calls `run(work)` with the stack pointer at `top`.
///
/// # Safety
/// `top` is aligned, and is the end of a stack that nothing else uses.
#[unsafe(naked)]
unsafe extern "C" fn switch(work: *mut c_void, run: unsafe extern "C" fn(*mut c_void), top: usize) {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp",
        "mov rbp, rsp",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Runs `work` on a new stack, or gives false if the kernel refuses one. A panic in it aborts.
///
/// Signals wait meanwhile: the kernel would take a thread that left its signal stack to be done
/// with it, and overwrite the frames there. Cancellation waits too, and `errno` is kept, since the
/// caller may be inside `malloc`.
pub fn on_large_stack(mut work: &mut dyn FnMut()) -> bool {
    /// # Safety
    /// `work` points at a `&mut dyn FnMut()`.
    unsafe extern "C" fn run(work: *mut c_void) {
        // SAFETY: as the caller promises.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() }
    }
    let Some(stack) = Linux.map_metadata(STACK_BYTES, OS_PAGE) else { return false };
    let before = replace_signal_mask(u64::MAX);
    let mut cancellation = 0;
    // SAFETY: the stack is new, and is not used once `switch` has returned. libc writes one integer.
    keeping_errno(|| unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &raw mut cancellation);
        switch((&raw mut work).cast(), run, stack + STACK_BYTES);
        Linux.unmap(stack, STACK_BYTES);
        pthread_setcancelstate(cancellation, &raw mut cancellation);
    });
    replace_signal_mask(before);
    true
}

fn replace_signal_mask(mask: u64) -> u64 {
    let mut before = 0;
    let arguments = [libc::SIG_SETMASK as usize, &raw const mask as usize, &raw mut before as usize, 8];
    // SAFETY: the kernel reads one mask and writes the other.
    let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, arguments) };
    before
}
