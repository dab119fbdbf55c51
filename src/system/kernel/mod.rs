//! System calls and the vDSO. Nothing here takes a lock or uses the allocator's thread-local storage.

pub mod clock;
pub mod cpus;
#[cfg(feature = "profiling")]
pub mod fault;
pub mod file;
pub mod membarrier;
pub mod message;
pub mod scheduling;
#[cfg(feature = "profiling")]
pub mod signal;
pub mod syscall;
pub(super) mod vdso;
