//! The system layer: the kernel and libc, reached without allocating and without touching `errno`.

pub mod cgroup;
pub mod cpus;
pub mod file;
pub mod local;
pub mod lock;
pub mod membarrier;
pub mod memory;
pub mod message;
pub mod process;
pub mod relaxed;
pub mod rseq;
pub mod syscall;
pub mod thread;
