//! The program and its libraries as they lie in memory, and their symbols.

pub mod late_symbols;
#[cfg(all(any(test, late_unwinder), target_env = "gnu", not(target_feature = "crt-static")))]
mod late_unwinder;
#[cfg(feature = "profiling")]
pub mod objects;
pub mod symbols;
