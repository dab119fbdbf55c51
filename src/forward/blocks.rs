//! Asking the system allocator about a block.

/// Zero where the system cannot tell.
///
/// # Safety
/// `block` is a live block of `std::alloc::System`.
#[allow(unreachable_code, unused_variables, reason = "at most one of the calls is compiled")]
pub unsafe fn usable_size(block: *const u8) -> usize {
    #[cfg(all(not(miri), any(target_os = "linux", target_os = "android", target_os = "freebsd")))]
    // SAFETY: here `System` gives out the blocks of `malloc`.
    return unsafe { libc::malloc_usable_size(block.cast_mut().cast()) };
    #[cfg(all(not(miri), target_vendor = "apple"))]
    // SAFETY: as above.
    return unsafe { libc::malloc_size(block.cast()) };
    0
}
