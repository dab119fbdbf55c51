//! Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};

use crate::heap::blocks;
#[cfg(feature = "checked")]
use crate::heap::blocks::checked::{expect_layout, label};

#[cfg(not(feature = "checked"))]
#[inline(always)]
fn expect_layout(_: *mut u8, _: Layout) {}

#[cfg(not(feature = "checked"))]
#[inline(always)]
fn label(block: *mut u8, _: Layout) -> *mut u8 {
    block
}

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
        label(blocks::allocate(layout.size(), layout.align()), layout)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        expect_layout(block, layout);
        // SAFETY: the trait's contract.
        unsafe { blocks::free(block, layout.size(), layout.align()) }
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
