//! Where the objects of mixed spans lie: two bits for each granule of eight bytes, in the page map.
//!
//! One bit says that the granule belongs to an object that is out, and the other that the object ends
//! with it. Outside mixed spans both are clear. They change under the lock of the span's arena. An
//! object's own bits never change while it is out, so its holder may read them without that.

use core::ops::Range;

use crate::system::arch;
use crate::system::relaxed::Relaxed;

/// Every class is a multiple of this.
pub const GRANULE: usize = 8;
const WORD_BITS: usize = u64::BITS as usize;
/// The memory that one [`Word`] describes.
pub const BYTES_PER_WORD: usize = GRANULE * WORD_BITS;

#[repr(C, align(16))]
pub struct Word {
    used: Relaxed<u64>,
    ends: Relaxed<u64>,
}

/// Why some bytes are no object that is out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    Free,
    Interior,
    WrongSize,
}

/// The bits of some memory. Offsets are in bytes from its start, and are multiples of [`GRANULE`].
#[derive(Clone, Copy)]
pub struct Granules<'a>(pub &'a [Word]);

/// The word that has an offset's bit, and the number of that bit.
#[inline(always)]
fn place(offset: usize) -> (usize, u32) {
    (offset / BYTES_PER_WORD, (offset / GRANULE % WORD_BITS) as u32)
}

impl Granules<'_> {
    /// The first granule from `offset` on whose bit in `bits` is set, or else the end.
    #[inline(always)]
    fn next(self, offset: usize, bits: impl Fn(&Word) -> u64) -> usize {
        let (mut index, bit) = place(offset);
        let mut mask = u64::MAX << bit;
        while let Some(word) = self.0.get(index) {
            if let found @ 1.. = bits(word) & mask {
                return index * BYTES_PER_WORD + found.trailing_zeros() as usize * GRANULE;
            }
            (index, mask) = (index + 1, u64::MAX);
        }
        self.0.len() * BYTES_PER_WORD
    }

    /// Where the first hole from `offset` on starts, or else the end.
    #[inline]
    pub fn next_free(self, offset: usize) -> usize {
        self.next(offset, |word| !word.used.get())
    }

    /// Where the hole at `offset` ends.
    #[inline]
    pub fn next_used(self, offset: usize) -> usize {
        self.next(offset, |word| word.used.get())
    }

    /// Where the hole at `offset` starts.
    #[inline]
    pub fn hole_start(self, offset: usize) -> usize {
        let (mut index, bit) = place(offset);
        let mut below = self.0[index].used.get() & !(u64::MAX << bit);
        while below == 0 && index > 0 {
            index -= 1;
            below = self.0[index].used.get();
        }
        index * BYTES_PER_WORD + (u64::BITS - below.leading_zeros()) as usize * GRANULE
    }

    /// The bytes from `offset` to the end of the object there, if there is one.
    #[inline]
    pub fn rest_of_object(self, offset: usize) -> Option<usize> {
        let (index, bit) = place(offset);
        (self.0.get(index)?.used.get() >> bit & 1 != 0)
            .then(|| self.next(offset, |word| word.ends.get()) + GRANULE - offset)
    }

    /// Whether no object reaches over `offset`, which lies in the memory. This reads a neighbour's bits, so it
    /// needs the lock.
    #[inline]
    pub fn may_start(self, offset: usize) -> bool {
        let continues = |(index, bit): (usize, u32)| {
            (self.0[index].used.get() & !self.0[index].ends.get()) >> bit & 1 != 0
        };
        offset.is_multiple_of(GRANULE) && !offset.checked_sub(GRANULE).map(place).is_some_and(continues)
    }

    /// Whether the objects leave these whole words' worth of bytes free.
    pub fn is_free(self, bytes: Range<usize>) -> bool {
        self.0[bytes.start / BYTES_PER_WORD..bytes.end / BYTES_PER_WORD]
            .iter()
            .all(|word| word.used.get() == 0)
    }

    pub fn used_bytes(self) -> usize {
        self.0.iter().map(|word| word.used.get().count_ones() as usize * GRANULE).sum()
    }

    /// Flips the bits of an object that comes or goes.
    #[inline(always)]
    fn flip(self, object: Range<usize>) {
        let ((first, low), (last, high)) = (place(object.start), place(object.end - GRANULE));
        let mut mask = u64::MAX << low;
        for word in &self.0[first..last] {
            word.used.set(word.used.get() ^ mask);
            mask = u64::MAX;
        }
        let word = &self.0[last];
        word.used.set(word.used.get() ^ mask & u64::MAX >> (u64::BITS - 1 - high));
        word.ends.set(word.ends.get() ^ 1 << high);
    }

    /// Makes free bytes an object.
    #[inline]
    pub fn occupy(self, object: Range<usize>) {
        debug_assert!(self.next_used(object.start) >= object.end);
        self.flip(object);
    }

    /// Makes an object free, if it is exactly one.
    #[inline]
    pub fn vacate(self, object: Range<usize>) -> Result<(), Mismatch> {
        let size = self.rest_of_object(object.start).ok_or(Mismatch::Free)?;
        if !self.may_start(object.start) {
            return Err(Mismatch::Interior);
        } else if size != object.len() {
            return Err(Mismatch::WrongSize);
        }
        self.flip(object);
        Ok(())
    }

    #[inline]
    pub fn prefetch(self) {
        arch::prefetch(self.0.as_ptr().cast());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BYTES: usize = 8 * BYTES_PER_WORD;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn the_bits_match_a_list_of_objects(
            tries in prop::collection::vec((0..BYTES / GRANULE, prop_oneof![1..9usize, 1..200usize]), 1..80),
        ) {
            let words = [const { Word { used: Relaxed::new(0), ends: Relaxed::new(0) } }; BYTES / BYTES_PER_WORD];
            let (bits, mut objects) = (Granules(&words), Vec::<Range<usize>>::new());
            for (first, count) in tries {
                let new = first * GRANULE..BYTES.min((first + count) * GRANULE);
                if let Some(at) = objects.iter().position(|old| old.contains(&new.start)) {
                    let old = objects.swap_remove(at);
                    prop_assert_eq!(bits.rest_of_object(new.start), Some(old.end - new.start));
                    let wrong = if new.start == old.start { Mismatch::WrongSize } else { Mismatch::Interior };
                    prop_assert!(new == old || bits.vacate(new) == Err(wrong));
                    prop_assert_eq!(bits.vacate(old.clone()), Ok(()));
                    prop_assert_eq!(bits.vacate(old), Err(Mismatch::Free));
                    continue;
                }
                let start = objects.iter().map(|old| old.end).filter(|&end| end <= new.start).max().unwrap_or(0);
                let end = objects.iter().map(|old| old.start).filter(|&start| start > new.start).min().unwrap_or(BYTES);
                prop_assert_eq!(bits.hole_start(new.start)..bits.next_used(new.start), start..end);
                prop_assert_eq!(bits.next_free(start), start);
                objects.push(new.start..new.end.min(end));
                bits.occupy(new.start..new.end.min(end));
                prop_assert_eq!(bits.used_bytes(), objects.iter().map(Range::len).sum::<usize>());
            }
        }
    }
}
