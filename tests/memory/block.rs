//! A block of any layout, for tests that follow its pages.

use std::alloc::{GlobalAlloc, Layout};

use rseq_alloc::RseqAlloc;

pub const KIB: usize = 1 << 10;

/// One block, which is never freed unless a test does so.
#[derive(Clone, Copy)]
pub struct Block(pub *mut u8, pub Layout);

impl Block {
    pub fn aligned(size: usize, align: usize, zeroed: bool) -> Self {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: the size is not zero.
        let start = unsafe { if zeroed { RseqAlloc.alloc_zeroed(layout) } else { RseqAlloc.alloc(layout) } };
        assert!(!start.is_null());
        Self(start, layout)
    }

    pub fn new(size: usize) -> Self {
        Self::aligned(size, 8, false)
    }

    pub fn zeroed(size: usize) -> Self {
        Self::aligned(size, 8, true)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the block is live, and its pages are mapped.
        std::hint::black_box(unsafe { std::slice::from_raw_parts_mut(self.0, self.1.size()) })
    }

    pub fn filled(mut self) -> Self {
        self.bytes().fill(1);
        self
    }

    pub fn resized(self, size: usize) -> Self {
        // SAFETY: the block has this layout.
        let start = unsafe { RseqAlloc.realloc(self.0, self.1, size) };
        assert!(!start.is_null());
        Self(start, Layout::from_size_align(size, self.1.align()).unwrap())
    }

    /// The kernel's pages that lie inside the block.
    pub fn pages(self) -> (*mut libc::c_void, usize) {
        let page = crate::support::page_size();
        let skipped = self.0.align_offset(page);
        (self.0.wrapping_add(skipped).cast(), (self.1.size() - skipped) & !(page - 1))
    }

    pub fn advise(self, advice: i32) {
        // SAFETY: the pages are the block's.
        assert_eq!(unsafe { libc::madvise(self.pages().0, self.pages().1, advice) }, 0);
    }

    pub fn free(self) {
        // SAFETY: the block has this layout.
        unsafe { RseqAlloc.dealloc(self.0, self.1) };
    }
}
