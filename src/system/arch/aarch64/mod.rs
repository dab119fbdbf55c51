//! aarch64, little-endian. Only instructions of Armv8.0 are used, and hints that it ignores.

#[cfg(feature = "profiling")]
pub mod frames;
pub mod linking;
pub mod sections;
#[cfg(feature = "malloc")]
pub mod storage;
#[cfg(feature = "malloc")]
pub mod vfork;

use core::arch::{asm, naked_asm};
use core::ffi::c_void;

/// `mmap` gives nothing higher unless it is asked to, even where the kernel has 52 bits. Some have fewer.
pub const ADDRESS_BITS: u32 = 48;
/// The largest page that a kernel can be built with.
pub const LARGEST_PAGE: usize = 64 << 10;

/// The names of the vDSO's functions.
pub const VDSO_CLOCK_GETTIME: &str = "__kernel_clock_gettime";
pub const VDSO_GETCPU: Option<&str> = None;

/// Makes a system call, and gives the kernel's answer as it is.
///
/// # Safety
/// The call must be sound with these arguments.
#[inline(always)]
pub unsafe fn syscall(number: i64, args: [usize; 6]) -> i64 {
    let result;
    // SAFETY: the kernel's calling convention; the caller answers for the call's effects.
    unsafe {
        asm!(
            "svc #0",
            in("x8") number,
            inlateout("x0") args[0] => result,
            in("x1") args[1], in("x2") args[2], in("x3") args[3], in("x4") args[4], in("x5") args[5],
            options(nostack),
        );
    }
    result
}

/// The address from which libc and the linker count a thread's storage.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let address;
    // SAFETY: copies a register. It counts as a load, so that no copy outlives a call that moves a
    // coroutine to another thread.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) address, options(nostack, pure, readonly, preserves_flags)) };
    address
}

/// Always `None`: the flag that `fork` reads in glibc before 2.32 has no fixed place here.
///
/// # Safety
/// libc is such a glibc.
pub unsafe fn old_glibc_had_threads() -> Option<bool> {
    None
}

/// An address in the caller's frame.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let address;
    // SAFETY: copies a register.
    unsafe { asm!("mov {}, sp", out(reg) address, options(nomem, nostack, preserves_flags)) };
    address
}

/// Calls `run(work)` with the stack pointer at `top`.
///
/// # Safety
/// `top` is aligned, and is the end of a stack that nothing else uses.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(
    work: *mut c_void,
    run: unsafe extern "C" fn(*mut c_void),
    top: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "bti c",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, sp",
        ".cfi_def_cfa x29, 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}

/// Always false: a thread cannot tell here that a debugger is stepping it.
#[inline]
pub fn is_single_stepped() -> bool {
    false
}

/// Starts fetching the cache line at `address`.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags)) };
}

/// As [`prefetch`], but only as far as the second level of cache.
#[inline(always)]
pub fn prefetch_for_later(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags)) };
}

/// A bit for each of `bytes` that is at least `least`. All are below 128.
#[inline(always)]
pub fn bytes_at_least(bytes: [u8; 32], least: u8) -> u32 {
    (0..32).fold(0, |bits, index| bits | u32::from(bytes[index] >= least) << index)
}
