//! The entry points: `GlobalAlloc`, the control calls, and the C and C++ functions.

pub mod control;
pub mod global;
