//! The entry points: `GlobalAlloc`, the control calls, and the C and C++ functions.

pub mod control;
pub mod global;
#[cfg(feature = "profiling")]
pub mod profiling;
pub mod settings;

#[cfg(feature = "malloc")]
mod c_control;
#[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
mod c_fork;
#[cfg(feature = "malloc")]
mod c_malloc;
#[cfg(all(feature = "malloc", feature = "profiling"))]
mod c_profiling;
#[cfg(feature = "malloc")]
mod cxx_operators;
#[cfg(feature = "malloc")]
mod cxx_runtime;
