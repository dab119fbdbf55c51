//! Where and how urgently the allocator's own threads run.
//!
//! A new thread takes after the one that started it. That is whichever happened to be allocating,
//! and may be pinned to a CPU that is kept clear, real-time, or meant to run only when all is idle.

use super::cpus::MOST_CPUS;
use super::syscall::syscall;
use crate::system::relaxed::Relaxed;

/// A bit for each CPU.
type CpuMask = [u64; MASK_WORDS];
const MASK_WORDS: usize = MOST_CPUS / 64;

/// Empty until the allocator has been loaded.
static CPUS_AT_START: [Relaxed<u64>; MASK_WORDS] = [const { Relaxed::new(0) }; MASK_WORDS];

/// Empty if the kernel does not say.
fn cpus_of(thread: usize) -> CpuMask {
    let mut mask = [0; MASK_WORDS];
    // SAFETY: the kernel writes at most the size of `mask`.
    let _ = unsafe {
        syscall(libc::SYS_sched_getaffinity, [thread, size_of::<CpuMask>(), &raw mut mask as usize])
    };
    mask
}

/// Takes the CPUs that this thread may use now for the process's own.
pub fn remember_cpus_of(main_thread: usize) {
    CPUS_AT_START.iter().zip(cpus_of(main_thread)).for_each(|(word, bits)| word.set(bits));
}

/// Gives `thread` the process's own CPUs, the ordinary policy and the main thread's nice value, as
/// far as the kernel allows. It sets only what differs, since sandboxes often forbid the setting.
pub fn make_ordinary(thread: usize, main_thread: usize) {
    let cpus: CpuMask = core::array::from_fn(|word| CPUS_AT_START[word].get());
    let (one_thread, ordinary, priority) = (libc::PRIO_PROCESS as usize, libc::SCHED_OTHER as usize, 0i32);
    // SAFETY: the kernel reads the mask and the priority, and the calls take no other pointer.
    unsafe {
        if cpus != [0; MASK_WORDS] && cpus != cpus_of(thread) {
            _ = syscall(
                libc::SYS_sched_setaffinity,
                [thread, size_of::<CpuMask>(), &raw const cpus as usize],
            );
        }
        // The kernel gives 20 minus the nice value.
        let nice_of = |id| syscall(libc::SYS_getpriority, [one_thread, id]).map(|raw| 20 - raw as isize);
        if let Ok(nice) = nice_of(main_thread)
            && nice_of(thread) != Ok(nice)
        {
            _ = syscall(libc::SYS_setpriority, [one_thread, thread, nice as usize]);
        }
        if syscall(libc::SYS_sched_getscheduler, [thread]).is_ok_and(|policy| policy != ordinary) {
            _ = syscall(libc::SYS_sched_setscheduler, [thread, ordinary, &raw const priority as usize]);
        }
    }
}
