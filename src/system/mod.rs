//! The system layer: the processor, the kernel and libc, reached without allocating and without touching
//! `errno`.
//!
//! Each part uses only those before it: `hint`, `relaxed`, `exports`, `arch`, `kernel`, `loader`,
//! `storage`, `memory`, `threads`, and then what describes the whole process: `own_status`, `process` and
//! `cgroup`. Users name a module without its folder.

pub mod arch;
pub mod cgroup;
pub mod exports;
pub mod hint;
mod kernel;
mod loader;
pub mod memory;
pub mod own_status;
pub mod process;
pub mod relaxed;
mod storage;
mod threads;

pub use self::kernel::*;
pub use self::loader::*;
pub use self::storage::*;
pub use self::threads::*;
