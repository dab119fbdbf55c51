//! Clocks.

use core::time::Duration;

use super::syscall::syscall;
use super::vdso;
use crate::system::arch::is_single_stepped;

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
    // The vDSO starts again after a timer tick, so under a debugger's steps it would never finish.
    // SAFETY: the kernel writes one `timespec`.
    unsafe {
        match vdso::clock_gettime().filter(|_| !is_single_stepped()) {
            Some(call) => _ = call(clock, &raw mut time),
            None => _ = syscall(libc::SYS_clock_gettime, [clock as usize, &raw mut time as usize]),
        }
    }
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32 % 1_000_000_000)
}
