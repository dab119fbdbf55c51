//! The system layer: the kernel and libc, reached without allocating and without touching `errno`.

pub mod cgroup;
pub mod cpus;
#[cfg(feature = "profiling")]
pub mod fault;
pub mod file;
pub mod hint;
pub mod local;
pub mod lock;
pub mod membarrier;
pub mod memory;
pub mod message;
#[cfg(feature = "profiling")]
pub mod objects;
pub mod process;
pub mod relaxed;
pub mod rseq;
#[cfg(feature = "profiling")]
pub mod stack;
pub mod syscall;
pub mod thread;
