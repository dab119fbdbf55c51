//! x86_64.

#[cfg(feature = "profiling")]
pub mod frames;
pub mod linking;
pub mod sections;
#[cfg(feature = "malloc")]
pub mod storage;
#[cfg(feature = "malloc")]
pub mod vfork;

use core::arch::x86_64::{
    _MM_HINT_T0, _MM_HINT_T1, _mm_cmpgt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_prefetch, _mm_set1_epi8,
};
use core::arch::{asm, naked_asm};
use core::ffi::c_void;

/// `mmap` gives nothing higher unless it is asked to, even with five-level paging.
pub const ADDRESS_BITS: u32 = 47;
/// The largest page that a kernel can be built with.
pub const LARGEST_PAGE: usize = 4 << 10;

/// The names of the vDSO's functions.
pub const VDSO_CLOCK_GETTIME: &str = "__vdso_clock_gettime";
pub const VDSO_GETCPU: Option<&str> = Some("__vdso_getcpu");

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
            "syscall",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// The address from which libc and the linker count a thread's storage.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let address;
    // SAFETY: the first word at the thread pointer is the thread pointer.
    unsafe {
        asm!("mov {}, qword ptr fs:[0]", out(reg) address, options(nostack, readonly, preserves_flags))
    };
    address
}

/// Whether the process has had a second thread, by the flag that `fork` reads in glibc before 2.32.
///
/// # Safety
/// libc is such a glibc.
pub unsafe fn old_glibc_had_threads() -> Option<bool> {
    // SAFETY: these versions keep the flag at this place in every thread's control block.
    Some(unsafe { ((thread_pointer() + 0x18) as *const u32).read_volatile() } != 0)
}

/// An address in the caller's frame.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let address;
    // SAFETY: copies a register.
    unsafe { asm!("mov {}, rsp", out(reg) address, options(nomem, nostack, preserves_flags)) };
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

/// Whether a debugger is stepping this thread.
#[inline]
pub fn is_single_stepped() -> bool {
    const TRAP_FLAG: u64 = 1 << 8;
    // SAFETY: it follows the C convention, and its unwind information is right at each instruction.
    #[unsafe(naked)]
    extern "C" fn flags() -> u64 {
        naked_asm!(
            ".cfi_startproc",
            "pushfq",
            ".cfi_adjust_cfa_offset 8",
            "pop rax",
            ".cfi_adjust_cfa_offset -8",
            "ret",
            ".cfi_endproc",
        )
    }
    flags() & TRAP_FLAG != 0
}

/// Starts fetching the cache line at `address`.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
}

/// As [`prefetch`], but only as far as the second level of cache.
#[inline(always)]
pub fn prefetch_for_later(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}

/// A bit for each of `bytes` that is at least `least`. All are below 128.
#[inline(always)]
pub fn bytes_at_least(bytes: [u8; 32], least: u8) -> u32 {
    // SAFETY: every x86_64 has these instructions, and both halves lie in `bytes`.
    let half = |from: usize| unsafe {
        let half = _mm_loadu_si128(bytes.as_ptr().add(from).cast());
        _mm_movemask_epi8(_mm_cmpgt_epi8(half, _mm_set1_epi8(least as i8 - 1))) as u32
    };
    half(0) | half(16) << 16
}
