//! Fences that one thread runs on behalf of others, so that their hits need no atomic instruction.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::cpus::CpuId;
use super::syscall::{Errno, syscall};
use super::vdso::kernel_version;
use crate::system::relaxed::Relaxed;

const PRIVATE_EXPEDITED: usize = 1 << 3;
const REGISTER_PRIVATE_EXPEDITED: usize = 1 << 4;
const PRIVATE_EXPEDITED_RSEQ: usize = 1 << 7;
const REGISTER_PRIVATE_EXPEDITED_RSEQ: usize = 1 << 8;
const FLAG_CPU: usize = 1;

/// The threads in [`fence_cpu`]. Each holds a lock that `fork` waits for, so a child starts with none.
static FENCING: AtomicUsize = AtomicUsize::new(0);

fn membarrier(command: usize, flags: usize, cpu: usize) -> Result<usize, Errno> {
    // SAFETY: the call touches no memory of ours.
    unsafe { syscall(libc::SYS_membarrier, [command, flags, cpu]) }
}

/// Runs a fence, registering first if this address space has not (as may be so after a fork).
fn fence(register: usize, command: usize, flags: usize, cpu: usize) -> bool {
    match membarrier(command, flags, cpu) {
        Err(Errno(libc::EPERM)) => membarrier(register, 0, 0).and_then(|_| membarrier(command, flags, cpu)),
        result => result,
    }
    .is_ok()
}

/// Aborts any restartable sequence that runs on `cpu`, and orders memory with it. Needs Linux 5.10.
#[must_use]
pub fn fence_cpu(cpu: CpuId) -> bool {
    FENCING.fetch_add(1, Ordering::Relaxed);
    let fenced = fence(REGISTER_PRIVATE_EXPEDITED_RSEQ, PRIVATE_EXPEDITED_RSEQ, FLAG_CPU, cpu.index());
    FENCING.fetch_sub(1, Ordering::Relaxed);
    fenced
}

/// As [`fence_cpu`], also where the kernel can lose an abort.
///
/// Before commit 6eb350a22331, which is in Linux 6.18, a thread on its way back into a section reads its
/// pending events and then clears them with interrupts on. A fence that lands between those two
/// instructions is forgotten, so such kernels get a second one. `front/per_cpu/model` has the argument.
#[must_use]
pub fn abort_sections_on(cpu: CpuId) -> bool {
    const FIRST_SOUND_KERNEL: (u8, u8) = (6, 18);
    /// Zero until it is known.
    static FENCES_NEEDED: Relaxed<u8> = Relaxed::new(0);
    if FENCES_NEEDED.get() == 0 {
        FENCES_NEEDED.set(if kernel_version() >= Some(FIRST_SOUND_KERNEL) { 1 } else { 2 });
    }
    (0..FENCES_NEEDED.get()).all(|_| fence_cpu(cpu))
}

/// How many threads were in [`fence_cpu`] a moment ago.
pub fn fences_under_way() -> usize {
    FENCING.load(Ordering::Relaxed)
}

/// Makes every thread of the process run a full memory barrier. Needs Linux 4.14.
#[must_use]
pub fn fence_threads() -> bool {
    fence(REGISTER_PRIVATE_EXPEDITED, PRIVATE_EXPEDITED, 0, 0)
}
