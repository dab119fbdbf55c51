//! Slices that lie end to end outside the heap.

use super::{Mapped, Zeroable};

const FIRST_ITEMS: usize = 4096;

/// Where a slice is.
#[derive(Clone, Copy)]
pub struct SliceId {
    start: usize,
    length: usize,
}

/// It only grows.
pub struct Slices<T> {
    items: Mapped<T>,
    used: usize,
}

impl<T: Zeroable + Copy> Slices<T> {
    pub const fn new() -> Self {
        Self { items: Mapped::EMPTY, used: 0 }
    }

    /// The items of all slices.
    pub fn len(&self) -> usize {
        self.used
    }

    /// `None` if memory has run out.
    pub fn push(&mut self, slice: &[T]) -> Option<SliceId> {
        let (start, end) = (self.used, self.used + slice.len());
        if end > self.items.len() {
            let mut larger = Mapped::zeroed(FIRST_ITEMS.max(2 * end))?;
            larger[..start].copy_from_slice(&self.items[..start]);
            self.items = larger;
        }
        self.items[start..end].copy_from_slice(slice);
        self.used = end;
        Some(SliceId { start, length: slice.len() })
    }

    pub fn get(&self, id: SliceId) -> &[T] {
        &self.items[id.start..][..id.length]
    }
}
