//! The steps of a program.

use std::ops::Range;
use std::time::Duration;

/// A size, an alignment or an offset in a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub usize);

/// A place for one block. Numbers are small and reused, and no two lanes share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub usize);

/// One step of a program. Sizes are never zero, and no block is used outside its life or size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Operation {
    /// Puts a new block in an empty slot.
    Allocate { slot: Slot, size: Bytes, align: Bytes, zeroed: bool },
    /// Writes bytes other than zero. It starts where the block's last write ended, with the same stride.
    Write { slot: Slot, writes: Writes },
    /// Calls `realloc`.
    Resize { slot: Slot, size: Bytes },
    /// Copies the first `length` bytes, all of them written, to a block that was just allocated.
    Copy { from: Slot, to: Slot, length: Bytes },
    /// Empties the slot.
    Free { slot: Slot },
    /// No thread does anything for this long.
    Pause(Duration),
}

/// Which bytes of a block are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Writes {
    /// Nothing before this offset.
    pub start: Bytes,
    /// Nothing from this offset on.
    pub end: Bytes,
    /// Only [`Self::PATCH`] bytes at each multiple of this. `None` is every byte.
    pub stride: Option<Bytes>,
}

impl Writes {
    /// The length of a sparse write. It seldom crosses into a second page.
    pub const PATCH: Bytes = Bytes(512);

    /// The offsets, in order. No range is empty.
    #[inline]
    pub fn ranges(self) -> impl Iterator<Item = Range<usize>> {
        let (Bytes(start), Bytes(end)) = (self.start, self.end);
        let (first, stride, length) = match self.stride {
            Some(Bytes(stride)) => (start - start % stride, stride, Self::PATCH.0.min(stride)),
            None => (0, usize::MAX, end),
        };
        let offsets = std::iter::successors(Some(first), move |offset| Some(offset.saturating_add(stride)));
        let ranges = offsets.take_while(move |&offset| offset < end);
        ranges
            .map(move |offset| offset.max(start)..end.min(offset + length))
            .filter(|range| !range.is_empty())
    }
}
