//! Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};

#[cfg(not(forwarding))]
use super::blocks;
#[cfg(not(forwarding))]
use crate::heap::observers::blocks::{expect_layout, label};

/// Not inlined: in every destructor it would make that too long to be inlined itself, which costs
/// programs more than the call does. Being generic, it is still compiled in the program's own crate,
/// where the thread's storage is cheapest to reach.
///
/// # Safety
/// As for [`blocks::free`].
#[cfg(not(forwarding))]
#[inline(never)]
#[allow(clippy::extra_unused_type_parameters, reason = "see above")]
unsafe extern "C" fn free<Anywhere>(block: *mut u8, size: usize, align: usize) {
    // SAFETY: as the caller promises.
    unsafe { blocks::free(block, size, align) }
}

/// The allocator. Every value of this type uses the process's one heap or, in a
/// [build that forwards](crate#where-it-runs), the system allocator.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
///
/// let block = vec![0u8; 1 << 20];
/// assert!(rseq_alloc::stats().in_use_bytes >= block.len());
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct RseqAlloc;

#[cfg(not(forwarding))]
// SAFETY: blocks are disjoint, fit their layouts and last until freed; nothing here unwinds.
unsafe impl GlobalAlloc for RseqAlloc {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        label(blocks::allocate(layout.size(), layout.align()), layout)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        expect_layout(block, layout);
        // SAFETY: the trait's contract.
        unsafe { free::<()>(block, layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        label(blocks::allocate_zeroed(layout.size(), layout.align()), layout)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        expect_layout(block, layout);
        // SAFETY: the trait's contract, which also makes the new layout a valid one.
        unsafe {
            let new = blocks::reallocate(block, layout.size(), layout.align(), new_size);
            if new.is_null() {
                label(block, layout);
            }
            label(new, Layout::from_size_align_unchecked(new_size, layout.align()))
        }
    }
}

#[cfg(forwarding)]
// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for RseqAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the trait's contract.
        unsafe { std::alloc::System.alloc(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the trait's contract.
        unsafe { std::alloc::System.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the trait's contract.
        unsafe { std::alloc::System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the trait's contract.
        unsafe { std::alloc::System.realloc(block, layout, new_size) }
    }
}
