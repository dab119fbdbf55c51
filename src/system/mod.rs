//! The system layer: the kernel and libc, reached without allocating and without touching `errno`.

pub mod cgroup;
pub mod clock;
pub mod cpus;
pub mod exports;
#[cfg(feature = "profiling")]
pub mod fault;
pub mod file;
pub mod first_time;
pub mod fork_gate;
pub mod hint;
pub mod late_symbols;
#[cfg(all(any(test, late_unwinder), target_env = "gnu", not(target_feature = "crt-static")))]
mod late_unwinder;
pub mod local;
pub mod lock;
pub mod membarrier;
pub mod memory;
pub mod message;
#[cfg(feature = "profiling")]
pub mod objects;
pub mod own_status;
pub mod process;
pub mod relaxed;
pub mod rseq;
pub mod scheduling;
#[cfg(feature = "profiling")]
pub mod signal;
pub mod stack;
pub mod syscall;
pub mod thread;
mod vdso;
