//! CPU ids.

use super::syscall::{Errno, syscall};
use super::vdso;

/// The most CPUs that a kernel can be built for.
pub const MOST_CPUS: usize = 8192;

/// A logical CPU, as the kernel numbers them. The numbers may have gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuId(pub u32);

impl CpuId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// Where the calling thread ran a moment ago; only a hint.
    #[inline]
    pub fn current() -> Self {
        let (mut cpu, none) = (0, core::ptr::null_mut());
        // SAFETY: the kernel writes one number.
        unsafe {
            match vdso::getcpu() {
                Some(call) => _ = call(&raw mut cpu, none, none.cast()),
                None => _ = syscall(libc::SYS_getcpu, [&raw mut cpu as usize]),
            }
        }
        Self(cpu)
    }
}

/// The size of the kernel's CPU masks, learnt by asking for the affinity of thread `tid`.
#[inline(never)] // Or its mask would stay on the stack through all that its caller does.
pub fn affinity_mask_bytes(tid: usize) -> Result<usize, Errno> {
    let mut mask = [0u8; MOST_CPUS / 8];
    // SAFETY: the kernel writes at most the length of `mask`.
    unsafe { syscall(libc::SYS_sched_getaffinity, [tid, mask.len(), mask.as_mut_ptr() as usize]) }
}
