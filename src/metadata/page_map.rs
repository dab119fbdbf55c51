//! The radix map from a page to its span and its size class.
//!
//! The first and last page of every span, and all pages of a small span, lead to that span. Other
//! entries may be stale. The class is exact for every page. Readers take no lock: whoever holds a
//! block got it after its entries were written.

use core::sync::atomic::{AtomicPtr, Ordering};

use super::pages::{PAGE_SHIFT, PageId, PageRange, Pages};
use super::size_class::SizeClass;
use super::span::SpanRef;
use crate::system::memory::{OS_PAGE, Os};
use crate::system::relaxed::{Relaxed, Word};

/// `mmap` gives nothing higher unless it is asked to, even with five-level paging.
const ADDRESS_BITS: u32 = 47;
/// A leaf covers 1 GiB.
const LEAF_SHIFT: u32 = 30;
const LEAF_PAGES: usize = 1 << (LEAF_SHIFT - PAGE_SHIFT);

/// A word for each huge page, which the back end keeps under its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Tag(pub usize);

impl Tag {
    pub const NONE: Self = Self(0);
    /// Free runs in huge pages with this tag do not merge with those in others.
    pub const APART: Self = Self(1);
}

// SAFETY: one `usize`.
unsafe impl Word for Tag {}

/// What each page costs in the map.
pub const BYTES_PER_PAGE: usize = size_of::<Leaf>() / LEAF_PAGES;

#[repr(C)]
struct Leaf {
    classes: [Relaxed<SizeClass>; LEAF_PAGES],
    spans: [Relaxed<Option<SpanRef>>; LEAF_PAGES],
    tags: [Relaxed<Tag>; LEAF_PAGES / Pages::HUGE.0],
}

/// Two levels, touched only where the heap has pages. All zeroes is an empty map.
pub struct PageMap {
    leaves: [AtomicPtr<Leaf>; 1 << (ADDRESS_BITS - LEAF_SHIFT)],
}

impl PageMap {
    pub const fn new() -> Self {
        Self { leaves: [const { AtomicPtr::new(core::ptr::null_mut()) }; 1 << (ADDRESS_BITS - LEAF_SHIFT)] }
    }

    #[inline(always)]
    fn leaf(&self, page: PageId) -> Option<&Leaf> {
        // SAFETY: a leaf is valid when zeroed, and is never unmapped.
        unsafe { self.leaves.get(page.0 / LEAF_PAGES)?.load(Ordering::Acquire).as_ref() }
    }

    /// Outside a small span this is [`SizeClass::NONE`], or `None` far from the heap.
    #[inline(always)]
    pub fn class_at(&self, address: usize) -> Option<SizeClass> {
        let page = PageId::containing(address);
        Some(self.leaf(page)?.classes[page.0 % LEAF_PAGES].get())
    }

    #[inline(always)]
    pub fn span_at(&self, page: PageId) -> Option<SpanRef> {
        self.leaf(page)?.spans[page.0 % LEAF_PAGES].get()
    }

    /// The tag of the huge page around `page`.
    #[inline]
    pub fn tag_at(&self, page: PageId) -> Tag {
        self.leaf(page).map_or(Tag::NONE, |leaf| leaf.tags[page.0 % LEAF_PAGES / Pages::HUGE.0].get())
    }

    /// Tags covered, whole huge pages.
    pub fn set_tags(&self, range: PageRange, tag: Tag) {
        for page in (range.start.0..range.end().0).step_by(Pages::HUGE.0) {
            if let Some(leaf) = self.leaf(PageId(page)) {
                leaf.tags[page % LEAF_PAGES / Pages::HUGE.0].set(tag);
            }
        }
    }

    /// Makes room for the entries of `range`. False if memory ran out.
    pub fn cover(&self, os: &impl Os, range: PageRange) -> bool {
        let roots = range.start.0 / LEAF_PAGES..range.end().0.div_ceil(LEAF_PAGES);
        self.leaves.get(roots).is_some_and(|roots| {
            roots.iter().filter(|root| root.load(Ordering::Acquire).is_null()).all(|root| {
                let Some(leaf) = os.map_metadata(size_of::<Leaf>(), OS_PAGE) else { return false };
                let null = core::ptr::null_mut();
                if root
                    .compare_exchange(null, leaf as *mut Leaf, Ordering::AcqRel, Ordering::Acquire)
                    .is_err()
                {
                    // SAFETY: another thread's leaf won, so nobody saw this one.
                    unsafe { os.unmap(leaf, size_of::<Leaf>()) };
                }
                true
            })
        })
    }

    /// Points one covered page at a span.
    #[inline]
    pub fn set_span(&self, page: PageId, span: SpanRef) {
        debug_assert!(self.leaf(page).is_some());
        if let Some(leaf) = self.leaf(page) {
            leaf.spans[page.0 % LEAF_PAGES].set(Some(span));
        }
    }

    /// Points a span's first and last page at it.
    #[inline]
    pub fn set_ends(&self, span: SpanRef) {
        self.set_span(span.start(), span);
        self.set_span(span.range().end() - Pages::ONE, span);
    }

    /// Points all of a span's pages at it, and gives them `class`.
    #[inline]
    pub fn set_class(&self, span: SpanRef, class: SizeClass) {
        for page in span.start().0..span.range().end().0 {
            if let Some(leaf) = self.leaf(PageId(page)) {
                leaf.spans[page % LEAF_PAGES].set(Some(span));
                leaf.classes[page % LEAF_PAGES].set(class);
            }
        }
    }

    /// Gives back the parts of the map that describe only the inside of a free run.
    ///
    /// # Safety
    /// The caller holds the run, so that nobody writes its entries meanwhile.
    pub unsafe fn release_interior(&self, os: &impl Os, run: PageRange) {
        let (mut page, end) = (run.start.0 + 1, run.end().0 - 1);
        while page < end {
            let first = page % LEAF_PAGES;
            let count = (end - page).min(LEAF_PAGES - first);
            if let Some(leaf) = self.leaf(PageId(page)) {
                let classes = leaf.classes[first..first + count].as_ptr_range();
                let spans = leaf.spans[first..first + count].as_ptr_range();
                for (from, to) in
                    [(classes.start.addr(), classes.end.addr()), (spans.start.addr(), spans.end.addr())]
                {
                    let (from, to) = (from.next_multiple_of(OS_PAGE), to & !(OS_PAGE - 1));
                    if from < to {
                        // SAFETY: zero is the right class and a harmless span for these pages.
                        unsafe { os.release(from, to - from) };
                    }
                }
            }
            page += count;
        }
    }
}
