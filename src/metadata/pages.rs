//! The allocator's page, and units that count in it.

use core::ops::{Add, AddAssign, Div, Mul, Range, Sub, SubAssign};

use crate::system::memory::HUGE_PAGE;
use crate::system::relaxed::Word;

/// Cargo features unify, so several sizes may be chosen at once: the largest wins.
pub const PAGE_SHIFT: u32 = if cfg!(feature = "page-256k") {
    18
} else if cfg!(feature = "page-32k") {
    15
} else if cfg!(feature = "page-8k") || !cfg!(feature = "page-4k") {
    13
} else {
    12
};
pub const PAGE_SIZE: usize = 1 << PAGE_SHIFT;

/// A number of pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Pages(pub usize);

impl Pages {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1);
    /// One huge page.
    pub const HUGE: Self = Self::within(HUGE_PAGE);
    /// The longest run that a span can describe.
    pub const MAX: Self = Self(u32::MAX as usize);

    /// The fewest pages that hold `bytes`.
    pub const fn holding(bytes: usize) -> Self {
        Self(bytes.div_ceil(PAGE_SIZE))
    }

    /// The most pages that fit in `bytes`.
    pub const fn within(bytes: usize) -> Self {
        Self(bytes >> PAGE_SHIFT)
    }

    pub const fn bytes(self) -> usize {
        self.0 << PAGE_SHIFT
    }

    pub const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    pub const fn round_up(self, unit: Self) -> Self {
        Self(self.0.next_multiple_of(unit.0))
    }
}

// SAFETY: one `usize`.
unsafe impl Word for Pages {}

/// A page's number: its address divided by the page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId(pub usize);

impl PageId {
    #[inline(always)]
    pub const fn containing(address: usize) -> Self {
        Self(address >> PAGE_SHIFT)
    }

    #[inline(always)]
    pub const fn address(self) -> usize {
        self.0 << PAGE_SHIFT
    }

    /// `align` is a power of two, here and below.
    pub const fn align_up(self, align: Pages) -> Self {
        Self((self.0 + align.0 - 1) & !(align.0 - 1))
    }

    pub const fn align_down(self, align: Pages) -> Self {
        Self(self.0 & !(align.0 - 1))
    }
}

/// Consecutive pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRange {
    pub start: PageId,
    pub pages: Pages,
}

impl PageRange {
    /// Its first `pages`, which it has, and the rest.
    #[inline]
    pub fn split_at(self, pages: Pages) -> (Self, Self) {
        (Self { start: self.start, pages }, Self::between(self.start + pages, self.end()))
    }

    /// Empty unless `end` is above `start`.
    pub const fn between(start: PageId, end: PageId) -> Self {
        Self { start, pages: Pages(end.0.saturating_sub(start.0)) }
    }

    /// The first page after the range.
    pub const fn end(self) -> PageId {
        PageId(self.start.0 + self.pages.0)
    }

    /// The range's addresses.
    pub const fn addresses(self) -> Range<usize> {
        self.start.address()..self.end().address()
    }

    /// The whole huge pages inside the range; maybe none.
    pub const fn huge_interior(self) -> Self {
        self.interior(Pages::HUGE)
    }

    /// The whole aligned `unit`s inside the range; maybe none.
    pub const fn interior(self, unit: Pages) -> Self {
        Self::between(self.start.align_up(unit), self.end().align_down(unit))
    }

    /// The huge pages that a range with some pages reaches into.
    pub fn huge_pages(self) -> impl DoubleEndedIterator<Item = Self> {
        let numbers = self.start.0 / Pages::HUGE.0..self.end().0.div_ceil(Pages::HUGE.0);
        numbers.map(|number| Self { start: PageId(number * Pages::HUGE.0), pages: Pages::HUGE })
    }
}

macro_rules! arithmetic {
    ($($operator:ident $method:ident: $left:ty, $right:ty => $output:ident;)*) => {$(
        impl $operator<$right> for $left {
            type Output = $output;
            #[inline(always)]
            fn $method(self, right: $right) -> $output {
                $output(self.0.$method(right.0))
            }
        }
    )*};
}
arithmetic! {
    Add add: Pages, Pages => Pages;
    Sub sub: Pages, Pages => Pages;
    Add add: PageId, Pages => PageId;
    Sub sub: PageId, Pages => PageId;
    Sub sub: PageId, PageId => Pages;
}

impl AddAssign for Pages {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Pages {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Mul<usize> for Pages {
    type Output = Self;
    fn mul(self, factor: usize) -> Self {
        Self(self.0 * factor)
    }
}

impl Div<usize> for Pages {
    type Output = Self;
    fn div(self, divisor: usize) -> Self {
        Self(self.0 / divisor)
    }
}
