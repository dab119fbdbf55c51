//! What the page heap asks of a placement policy.

use core::ops::Add;

use super::huge_page::{HugePageAware, Tracker};
use super::legacy::Legacy;
use super::records::Records;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span::SpanRef;

/// A wish for pages.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub pages: Pages,
    /// A power of two.
    pub align: Pages,
    /// The run is likely to grow, so it should have free pages after it.
    pub growing: bool,
    pub filling: Filling,
}

/// How much of a run the program will touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filling {
    /// Nearly every page, as with small objects.
    Dense,
    /// The run starts with a block of many pages, which may be barely used.
    Unknown { block_bytes: usize, zeroed: bool },
}

impl Request {
    pub const fn of(pages: Pages) -> Self {
        Self { pages, align: Pages::ONE, growing: false, filling: Filling::Dense }
    }

    /// The length of a run that holds the request wherever it starts.
    pub fn padded(self) -> Pages {
        self.pages + self.align - Pages::ONE
    }
}

/// Pages for the caller, as a held span.
#[derive(Clone, Copy)]
pub struct Run {
    pub span: SpanRef,
    /// All but this many leading pages read as zero.
    pub dirty: Pages,
}

/// What may be given back to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Whole huge pages only.
    Huge,
    /// Any free pages, even if that breaks a huge page.
    Any,
}

/// A policy's free pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct FreePages {
    pub resident: Pages,
    pub returned: Pages,
}

impl Add for FreePages {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { resident: self.resident + other.resident, returned: self.returned + other.returned }
    }
}

/// Decides which free pages serve a request. It makes no system call and takes no lock.
///
/// Spans cross this interface held, with their ends in the page map. A call may create up to
/// `RECORDS_PER_OPERATION` records, except for [`Self::put`], which must work with none.
pub trait RunAllocator {
    /// `None` asks for more address space.
    fn allocate(&mut self, records: &mut Records, request: Request) -> Option<Run>;

    /// Moves the end of an allocated span. The error is the first page that stands in the way.
    fn resize(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId>;

    /// Withholds resident free pages, about `most` at most, so that they can be released.
    fn take_resident(&mut self, records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef>;

    /// Withholds a run of at least `fewest` returned pages, if there is one. It may never come back.
    fn take_returned(&mut self, fewest: Pages) -> Option<SpanRef>;

    /// Withholds `range`, which lies within one huge page and follows a run, if all of it is returned.
    fn take_at(&mut self, records: &mut Records, range: PageRange) -> Option<SpanRef>;

    /// Takes in a span that was in use or withheld, or new address space, which counts as returned.
    fn put(&mut self, records: &mut Records, span: SpanRef, returned: bool);

    fn free_pages(&self) -> FreePages;
}

/// The policy in force.
#[allow(clippy::large_enum_variant, reason = "there is one, and no heap to box it in")]
pub enum Policy {
    Legacy(Legacy),
    HugePage(HugePageAware),
}

impl Policy {
    /// Replaces a policy that has no pages yet. The value is large and the first allocation may come
    /// on a small stack, so it is a constant, copied in a frame of its own.
    #[inline(never)]
    pub fn become_huge_page_aware(&mut self) {
        *self = const { Self::HugePage(HugePageAware::new()) };
    }

    /// Whether a returned run could serve any request for `pages`, which are whole huge pages.
    pub fn has_returned(&self, pages: Pages) -> bool {
        match self {
            Self::Legacy(policy) => policy.has_returned(pages),
            Self::HugePage(policy) => policy.has_returned(pages),
        }
    }

    /// The resident free pages in short runs, which could merge with runs that are in use. The
    /// hugepage-aware policy keeps its short gaps in bitmaps, where a supply cannot see them.
    #[inline]
    pub fn slivers(&self) -> Pages {
        match self {
            Self::Legacy(policy) => policy.slivers(),
            Self::HugePage(_) => Pages::ZERO,
        }
    }

    /// The pool of the policy's own records, if it has one. An operation needs one spare.
    #[inline]
    pub fn trackers(&mut self) -> Option<&mut Pool<Tracker>> {
        match self {
            Self::Legacy(_) => None,
            Self::HugePage(policy) => Some(policy.trackers()),
        }
    }
}

macro_rules! forward {
    ($(fn $method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[inline]
        fn $method(&mut self, $($name: $type),*) -> $result {
            match self {
                Self::Legacy(policy) => policy.$method($($name),*),
                Self::HugePage(policy) => policy.$method($($name),*),
            }
        }
    )*};
}

impl RunAllocator for Policy {
    forward! {
        fn allocate(records: &mut Records, request: Request) -> Option<Run>;
        fn resize(records: &mut Records, span: SpanRef, pages: Pages) -> Result<(), PageId>;
        fn take_resident(records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef>;
        fn take_returned(fewest: Pages) -> Option<SpanRef>;
        fn take_at(records: &mut Records, range: PageRange) -> Option<SpanRef>;
        fn put(records: &mut Records, span: SpanRef, returned: bool) -> ();
    }

    #[inline]
    fn free_pages(&self) -> FreePages {
        match self {
            Self::Legacy(policy) => policy.free_pages(),
            Self::HugePage(policy) => policy.free_pages(),
        }
    }
}
