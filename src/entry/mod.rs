//! The entry points: `GlobalAlloc`, the control calls, and the C and C++ functions.
//!
//! A build that forwards keeps the `rseq_alloc_*` functions, and leaves `malloc` and its family to libc.

#[cfg(feature = "accounts")]
#[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
pub mod accounts;
pub mod compact;
pub mod control;
pub mod global;
#[cfg(feature = "profiling")]
#[cfg_attr(docsrs, doc(cfg(feature = "profiling")))]
pub mod profiling;
pub mod settings;

#[cfg(all(feature = "malloc", feature = "accounts", any(target_os = "linux", target_vendor = "apple")))]
mod c_accounts;
#[cfg(all(feature = "malloc", any(target_os = "linux", target_vendor = "apple")))]
mod c_control;
#[cfg(all(feature = "malloc", not(forwarding), target_env = "gnu", not(target_feature = "crt-static")))]
mod c_dlopen;
#[cfg(all(feature = "malloc", not(forwarding), target_env = "gnu", not(target_feature = "crt-static")))]
mod c_fork;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_glibc;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_jemalloc;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_malloc;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_namespaces;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_process_heap;
#[cfg(all(feature = "malloc", feature = "profiling", any(target_os = "linux", target_vendor = "apple")))]
mod c_profiling;
#[cfg(all(feature = "malloc", not(forwarding), target_env = "gnu", not(target_feature = "crt-static")))]
#[cfg(feature = "accounts")]
mod c_threads;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod c_vfork;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod cxx_operators;
#[cfg(all(feature = "malloc", not(forwarding)))]
mod cxx_runtime;

// Every block comes and goes through this module, so that accounts hear of all.
#[cfg(all(not(forwarding), feature = "accounts"))]
use crate::heap::accounts::blocks;
#[cfg(not(any(forwarding, feature = "accounts")))]
use crate::heap::blocks;
