//! The radix map from a page to its span and its size class.
//!
//! The first page of every span leads to it. So do the last page of a span that may merge, and all pages
//! of a small span. Other entries may be stale. The class is exact for every page, and the pages of a
//! mixed span have none. Readers take no lock:
//! whoever holds a block got it after its entries were written.

use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering, fence};

use super::backed::BYTES_PER_WORD;
use super::granules::{self, Granules};
use super::pages::{PAGE_SHIFT, PageId, PageRange, Pages};
use super::size_class::SizeClass;
use super::span::SpanRef;
use crate::system::arch::ADDRESS_BITS;
use crate::system::memory::{Os, SMALLEST_PAGE};
use crate::system::relaxed::Relaxed;

/// A branch covers 2 GiB, and a leaf 64 MiB. At these sizes the map of a small heap is smallest, which
/// counts in a program that locks all its memory.
const BRANCH_BYTES: usize = 1 << 31;
const BRANCH_PAGES: usize = BRANCH_BYTES >> PAGE_SHIFT;
const LEAF_BYTES: usize = 1 << 26;
const LEAF_PAGES: usize = LEAF_BYTES >> PAGE_SHIFT;
const BRANCHES: usize = (1 << (ADDRESS_BITS - PAGE_SHIFT)) / BRANCH_PAGES;

/// What the back end notes about a huge page, under its lock.
pub struct HugePageNotes {
    /// Its free pages now, and when its free runs were last ranked. Only one back end counts them.
    pub free: Relaxed<u16>,
    pub free_when_ranked: Relaxed<u16>,
    /// It belongs to a second heap that shares the map, which the kernel may place beside the first.
    pub is_guest: Relaxed<bool>,
    /// All of it is free, and the kernel may take its pages when it needs them.
    pub is_lazy: Relaxed<bool>,
}

/// What each page costs in the map.
pub const BYTES_PER_PAGE: usize = size_of::<SizeClass>() + size_of::<SpanRef>();
/// The pages whose spans fill the smallest of kernel pages in the map.
pub const PAGES_PER_MAP_PAGE: Pages = Pages(SMALLEST_PAGE / size_of::<SpanRef>());

/// C's `free` reads a class, so those are a level nearer the root than the spans.
#[repr(C)]
struct Branch {
    classes: [Relaxed<SizeClass>; BRANCH_PAGES],
    leaves: [AtomicPtr<Leaf>; BRANCH_PAGES / LEAF_PAGES],
    granules: [AtomicPtr<GranuleLeaf>; BRANCH_PAGES / LEAF_PAGES],
    huge_pages: [HugePageNotes; BRANCH_PAGES / Pages::HUGE.0],
    backed: [AtomicU64; BRANCH_BYTES / BYTES_PER_WORD],
}

type Leaf = [Relaxed<Option<SpanRef>>; LEAF_PAGES];
/// Only mapped where a span has been mixed.
type GranuleLeaf = [granules::Word; LEAF_BYTES / granules::BYTES_PER_WORD];

/// A zeroed branch or leaf that no map leads to yet.
struct Unlinked<'a, O: Os, T> {
    os: &'a O,
    node: *mut T,
}

impl<'a, O: Os, T> Unlinked<'a, O, T> {
    fn map(os: &'a O) -> Option<Self> {
        os.map_metadata(size_of::<T>(), SMALLEST_PAGE).map(|address| Self { os, node: address as *mut T })
    }

    /// Puts the node in `slot`, unless that has one.
    fn link(self, slot: &AtomicPtr<T>) {
        if slot
            .compare_exchange(core::ptr::null_mut(), self.node, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
        {
            core::mem::forget(self);
        }
    }
}

impl<O: Os, T> Drop for Unlinked<'_, O, T> {
    fn drop(&mut self) {
        // SAFETY: nothing leads to the node.
        unsafe { self.os.unmap(self.node.addr(), size_of::<T>().next_multiple_of(self.os.page_size())) };
    }
}

/// All that covering any one page can need, for a caller that must not fail later.
pub struct SpareNodes<'a, O: Os>(Unlinked<'a, O, Branch>, Unlinked<'a, O, Leaf>);

impl<'a, O: Os> SpareNodes<'a, O> {
    pub fn map(os: &'a O) -> Option<Self> {
        Some(Self(Unlinked::map(os)?, Unlinked::map(os)?))
    }
}

/// Three levels, touched only where the heap has pages. All zeroes is an empty map.
pub struct PageMap {
    branches: [AtomicPtr<Branch>; BRANCHES],
}

impl PageMap {
    pub const fn new() -> Self {
        Self { branches: [const { AtomicPtr::new(core::ptr::null_mut()) }; BRANCHES] }
    }

    #[inline(always)]
    fn branch(&self, page: PageId) -> Option<&Branch> {
        // SAFETY: a branch is valid when zeroed, and is never unmapped.
        unsafe { self.branches.get(page.0 / BRANCH_PAGES)?.load(Ordering::Acquire).as_ref() }
    }

    #[inline(always)]
    fn leaf_slot(&self, page: PageId) -> Option<&AtomicPtr<Leaf>> {
        Some(&self.branch(page)?.leaves[page.0 % BRANCH_PAGES / LEAF_PAGES])
    }

    #[inline(always)]
    fn leaf(&self, page: PageId) -> Option<&Leaf> {
        // SAFETY: a leaf is valid when zeroed, and is never unmapped.
        unsafe { self.leaf_slot(page)?.load(Ordering::Acquire).as_ref() }
    }

    /// Outside a small span this is [`SizeClass::NONE`], or `None` far from the heap.
    #[inline(always)]
    pub fn class_at(&self, address: usize) -> Option<SizeClass> {
        let page = PageId::containing(address);
        Some(self.branch(page)?.classes[page.0 % BRANCH_PAGES].get())
    }

    /// The same, and also `None` below `lowest`, which starts a branch. It costs no further test.
    #[inline(always)]
    pub fn class_from(&self, lowest: usize, address: usize) -> Option<SizeClass> {
        let (first, page) = (PageId::containing(lowest).0 / BRANCH_PAGES, PageId::containing(address));
        let slot = self.branches[first..].get((page.0 / BRANCH_PAGES).wrapping_sub(first))?;
        // SAFETY: a branch is valid when zeroed, and is never unmapped.
        Some(unsafe { slot.load(Ordering::Acquire).as_ref() }?.classes[page.0 % BRANCH_PAGES].get())
    }

    #[inline(always)]
    pub fn span_at(&self, page: PageId) -> Option<SpanRef> {
        self.leaf(page)?[page.0 % LEAF_PAGES].get()
    }

    #[inline(always)]
    fn granule_slot(&self, address: usize) -> Option<&AtomicPtr<GranuleLeaf>> {
        Some(&self.branch(PageId::containing(address))?.granules[address % BRANCH_BYTES / LEAF_BYTES])
    }

    /// The bits from the word that has those of `address` to the end of its leaf.
    #[inline(always)]
    pub fn granules_from(&self, address: usize) -> Option<Granules<'_>> {
        // SAFETY: a leaf is valid when zeroed, and is never unmapped.
        let leaf = unsafe { self.granule_slot(address)?.load(Ordering::Acquire).as_ref() }?;
        Some(Granules(&leaf[address % LEAF_BYTES / granules::BYTES_PER_WORD..]))
    }

    pub fn is_in_one_leaf(range: PageRange) -> bool {
        range.start.0 % LEAF_PAGES + range.pages.0 <= LEAF_PAGES
    }

    /// Makes room for the bits around `address`, unless memory has run out.
    pub fn cover_granules(&self, os: &impl Os, address: usize) {
        if let Some(slot) = self.granule_slot(address).filter(|slot| slot.load(Ordering::Relaxed).is_null())
            && let Some(leaf) = Unlinked::map(os)
        {
            leaf.link(slot);
        }
    }

    /// The class of the object at `address`, if that lies in a small span, mixed or not.
    #[inline(always)]
    pub fn object_class_at(&self, address: usize) -> Option<SizeClass> {
        self.class_at(address)
            .filter(|&class| class != SizeClass::NONE)
            .or_else(|| self.mixed_class_at(address))
    }

    /// The class of the object that a mixed span has at `address`. The caller has found no class for the page.
    #[inline(always)]
    fn mixed_class_at(&self, address: usize) -> Option<SizeClass> {
        // Pairs with the fence of the thread that mixed the span.
        fence(Ordering::Acquire);
        #[inline(never)]
        fn read(bits: Granules, offset: usize) -> Option<SizeClass> {
            let size = bits.rest_of_object(offset)?;
            SizeClass::of(size, 1).filter(|class| class.size() == size)
        }
        read(self.granules_from(address)?, address % granules::BYTES_PER_WORD)
    }

    /// The notes on the huge page around `page`.
    #[inline]
    pub fn huge_page(&self, page: PageId) -> Option<&HugePageNotes> {
        Some(&self.branch(page)?.huge_pages[page.0 % BRANCH_PAGES / Pages::HUGE.0])
    }

    /// The word that says whether the page at `address` may be backed.
    #[inline]
    pub(super) fn backed_word(&self, address: usize) -> Option<&AtomicU64> {
        Some(&self.branch(PageId::containing(address))?.backed[address % BRANCH_BYTES / BYTES_PER_WORD])
    }

    /// Makes room for the entries of `range`. False if memory ran out.
    pub fn cover(&self, os: &impl Os, range: PageRange) -> bool {
        let cover = |page: PageId| {
            if self.branch(page).is_none() {
                Unlinked::map(os)?.link(self.branches.get(page.0 / BRANCH_PAGES)?);
            }
            if self.leaf(page).is_none() {
                Unlinked::map(os)?.link(self.leaf_slot(page)?);
            }
            Some(())
        };
        let first = range.start.align_down(Pages(LEAF_PAGES));
        (first.0..range.end().0).step_by(LEAF_PAGES).all(|page| cover(PageId(page)).is_some())
    }

    /// Makes room for the entries of one page.
    pub fn cover_with(&self, SpareNodes(branch, leaf): SpareNodes<'_, impl Os>, page: PageId) {
        if let Some(slot) = self.branches.get(page.0 / BRANCH_PAGES) {
            branch.link(slot);
        }
        if let Some(slot) = self.leaf_slot(page) {
            leaf.link(slot);
        }
    }

    /// Points one covered page at a span.
    #[inline]
    pub fn set_span(&self, page: PageId, span: SpanRef) {
        debug_assert!(self.leaf(page).is_some());
        if let Some(leaf) = self.leaf(page) {
            leaf[page.0 % LEAF_PAGES].set(Some(span));
        }
    }

    /// Points a span's first and last page at it.
    #[inline]
    pub fn set_ends(&self, span: SpanRef) {
        self.set_span(span.start(), span);
        self.set_span(span.range().end() - Pages::ONE, span);
    }

    /// The entries of the covered pages of `range`, a leaf's worth at a time.
    #[inline]
    fn entries(
        &self,
        range: PageRange,
    ) -> impl Iterator<Item = (&[Relaxed<SizeClass>], &[Relaxed<Option<SpanRef>>])> {
        let starts = core::iter::successors(Some(range.start), |&page| {
            Some((page + Pages::ONE).align_up(Pages(LEAF_PAGES)))
        });
        starts.take_while(move |&page| page < range.end()).filter_map(move |page| {
            let count = (range.end() - page).0.min(LEAF_PAGES - page.0 % LEAF_PAGES);
            let classes = &self.branch(page)?.classes[page.0 % BRANCH_PAGES..][..count];
            Some((classes, &self.leaf(page)?[page.0 % LEAF_PAGES..][..count]))
        })
    }

    /// Points all of a span's pages at it, and gives them `class`.
    #[inline]
    pub fn set_class(&self, span: SpanRef, class: SizeClass) {
        for (classes, spans) in self.entries(span.range()) {
            for (class_entry, span_entry) in classes.iter().zip(spans) {
                span_entry.set(Some(span));
                class_entry.set(class);
            }
        }
    }

    /// Gives back the parts of the map that describe only the inside of a free run.
    ///
    /// # Safety
    /// The caller holds the run, so that nobody writes its entries meanwhile.
    pub unsafe fn release_interior(&self, os: &impl Os, run: PageRange) {
        // SAFETY: zero is the right class, the right bits and a harmless span for these pages.
        let release = |start: usize, bytes: usize| _ = unsafe { os.release(start, bytes) };
        let mut page = run.start + Pages::ONE;
        for (classes, spans) in self.entries(PageRange::between(page, run.end() - Pages::ONE)) {
            release(classes.as_ptr().addr(), size_of_val(classes));
            release(spans.as_ptr().addr(), size_of_val(spans));
            if let Some(Granules(words)) = self.granules_from(page.address()) {
                let count = Pages(spans.len()).bytes() / granules::BYTES_PER_WORD;
                release(words.as_ptr().addr(), count * size_of::<granules::Word>());
            }
            page = page + Pages(spans.len());
        }
    }
}
