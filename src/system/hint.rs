//! Hints for the compiler and the processor.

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

/// Starts fetching the cache line at `address`.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: a prefetch never faults.
    unsafe { core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(address.cast()) };
}
