//! Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};

use crate::heap::blocks;

/// The allocator. Every value of this type uses the process's one heap.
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

// SAFETY: blocks are disjoint, fit their layouts and last until freed; nothing here unwinds.
unsafe impl GlobalAlloc for RseqAlloc {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        blocks::allocate(layout.size(), layout.align())
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the trait's contract.
        unsafe { blocks::free(block, layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        blocks::allocate_zeroed(layout.size(), layout.align())
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the trait's contract.
        unsafe { blocks::reallocate(block, layout.size(), layout.align(), new_size) }
    }
}
