//! Clocks.

use core::time::Duration;

use super::syscall::syscall;
use super::vdso;

/// Time on the monotonic clock.
pub fn now() -> Duration {
    time_on(libc::CLOCK_MONOTONIC)
}

/// The same as of the kernel's last timer tick. It takes a few nanoseconds to read.
#[inline]
pub fn roughly_now() -> Duration {
    time_on(libc::CLOCK_MONOTONIC_COARSE)
}

/// The CPU time that all threads of the process have used. This is a system call.
pub fn process_time() -> Duration {
    time_on(libc::CLOCK_PROCESS_CPUTIME_ID)
}

#[inline]
fn time_on(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one `timespec`.
    unsafe {
        match vdso::clock_gettime().filter(|_| !is_single_stepped()) {
            Some(call) => _ = call(clock, &raw mut time),
            None => _ = syscall(libc::SYS_clock_gettime, [clock as usize, &raw mut time as usize]),
        }
    }
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32 % 1_000_000_000)
}

/// Whether a debugger is stepping this thread. The vDSO reads the time again if a timer tick came in
/// between, so it would never finish.
#[inline]
fn is_single_stepped() -> bool {
    const TRAP_FLAG: u64 = 1 << 8;
    // SAFETY: it follows the C convention, and its unwind information is right at each instruction.
    #[unsafe(naked)]
    extern "C" fn flags() -> u64 {
        core::arch::naked_asm!(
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
