//! A wish for pages, and its answer.

use core::ops::RangeInclusive;

use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::SpanRef;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub pages: Pages,
    /// A power of two.
    pub align: Pages,
    /// The run is likely to grow, so it should have free pages after it.
    pub growing: bool,
    pub filling: Filling,
    /// The run is for one large block, and so may get a mapping of its own.
    pub is_block: bool,
    /// Without this it fails unless the pages that it would get are backed.
    pub may_grow: bool,
}

/// How much of a run the program will touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filling {
    /// Nearly every page, as with small objects.
    Dense,
    /// The run starts with a block of many pages, which may be barely used.
    Unknown { block_bytes: usize, zeroed: bool },
    /// The same, and such blocks have left too many resident pages unwritten.
    Sparse,
}

/// Blocks within the same power of two in size, and all zeroed or all not. A program tends to write them alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(usize);

impl Kind {
    /// The powers of two that are told apart: from 8 KiB to 32 MiB and more.
    const SIZES: RangeInclusive<u32> = 13..=25;
    pub const COUNT: usize = 2 * (*Self::SIZES.end() - *Self::SIZES.start() + 1) as usize;

    #[inline]
    pub fn of(bytes: usize, zeroed: bool) -> Self {
        let size = (bytes | 1).ilog2().clamp(*Self::SIZES.start(), *Self::SIZES.end()) - Self::SIZES.start();
        Self(2 * size as usize + usize::from(zeroed))
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

impl Request {
    pub const fn of(pages: Pages) -> Self {
        Self {
            pages,
            align: Pages::ONE,
            growing: false,
            filling: Filling::Dense,
            is_block: true,
            may_grow: true,
        }
    }

    /// The length of a run that holds the request wherever it starts.
    pub fn padded(self) -> Pages {
        self.pages + self.align - Pages::ONE
    }

    /// The lowest part of `range` that serves the request.
    #[inline]
    pub fn within(self, range: PageRange) -> Option<PageRange> {
        let part = PageRange { start: range.start.align_up(self.align), pages: self.pages };
        (part.end() <= range.end()).then_some(part)
    }
}

/// Pages for the caller, as a held span.
#[derive(Clone, Copy)]
pub struct Run {
    pub span: SpanRef,
    /// How many of them may hold old data. The others read as zero. Unless all may, the page map's bits say which
    /// of the heap's pages are backed: those with old data, and new huge pages.
    pub backed: Pages,
}

/// Why a request got no run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// No free run is long enough.
    NoRoom,
    /// The kernel or the hard limit refuses.
    Refused,
    /// A lock's holder is starved of CPU time.
    Starved,
}
