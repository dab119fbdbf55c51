//! What the page heap asks of a placement policy.

use core::ops::Add;

use super::huge_page::{HugePageAware, Tracker};
use super::legacy::Legacy;
use super::records::Records;
use crate::metadata::pages::{PageId, Pages};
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
}

impl Request {
    pub const fn of(pages: Pages) -> Self {
        Self { pages, align: Pages::ONE, growing: false }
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
    /// Returned pages in huge pages that are partly backed. The kernel fills these in again if it
    /// may use huge pages.
    pub holes: Pages,
}

impl Add for FreePages {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let (resident, returned) = (self.resident + other.resident, self.returned + other.returned);
        Self { resident, returned, holes: self.holes + other.holes }
    }
}

/// Decides which free pages serve a request. It makes no system call and takes no lock.
///
/// Spans cross this interface held, with their ends in the page map. A call may create up to
/// `RECORDS_PER_OPERATION` records, except for the two that take pages in, which must work with none.
pub trait RunAllocator {
    /// `None` asks for more address space. With `huge`, touching a page backs its whole huge page.
    fn allocate(&mut self, records: &mut Records, request: Request, huge: bool) -> Option<Run>;

    /// Takes back a span from [`Self::allocate`].
    fn deallocate(&mut self, records: &mut Records, span: SpanRef);

    /// Moves the end of an allocated span. The error is the first page that stands in the way.
    fn resize(
        &mut self,
        records: &mut Records,
        span: SpanRef,
        pages: Pages,
        huge: bool,
    ) -> Result<(), PageId>;

    /// Withholds resident free pages, about `most` at most, so that they can be released.
    fn take_resident(&mut self, records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef>;

    /// Withholds a run of at least `fewest` returned pages, if there is one. It may never come back.
    fn take_returned(&mut self, fewest: Pages) -> Option<SpanRef>;

    /// Takes in a withheld span, or new address space, which counts as returned.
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
        fn allocate(records: &mut Records, request: Request, huge: bool) -> Option<Run>;
        fn deallocate(records: &mut Records, span: SpanRef) -> ();
        fn resize(records: &mut Records, span: SpanRef, pages: Pages, huge: bool) -> Result<(), PageId>;
        fn take_resident(records: &mut Records, most: Pages, grain: Grain) -> Option<SpanRef>;
        fn take_returned(fewest: Pages) -> Option<SpanRef>;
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
