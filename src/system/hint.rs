//! Hints for the compiler.

/// Marks the branch that calls it as rare, so that the other one is laid out as the straight path.
#[cfg(has_cold_path)]
#[clippy::msrv = "1.95"]
#[inline(always)]
pub fn cold_path() {
    core::hint::cold_path();
}

/// Marks the branch that calls it as rare, on a compiler that lacks the real hint.
#[cfg(not(has_cold_path))]
#[cold]
#[inline]
pub fn cold_path() {}
