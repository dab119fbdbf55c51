//! Where the objects of mixed spans lie: two bits for each granule of eight bytes, in the page map.
//!
//! One bit says that the granule belongs to an object that is out, and the other that the object ends
//! with it. Outside mixed spans both are clear. They change under the lock of the span's arena. An
//! object's own bits never change while it is out, so its holder may read them without that.

use core::ops::Range;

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

impl<'a> Granules<'a> {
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

    /// The words that have the bits of a `row` of adjacent objects of one `size`, each with those bits: the
    /// ones in use, and the ends.
    #[inline(always)]
    fn words_of(self, row: Range<usize>, size: usize) -> impl Iterator<Item = (&'a Word, u64, u64)> {
        let ((first, low), (last, high)) = (place(row.start), place(row.end - GRANULE));
        let (mut used, mut end) = (u64::MAX << low, low as usize + size / GRANULE - 1);
        self.0[first..last + 1].iter().zip(first..).map(move |(word, index)| {
            let mut ends = 0;
            while end < WORD_BITS {
                ends |= 1 << end;
                end += size / GRANULE;
            }
            end -= WORD_BITS;
            let within = if index == last { u64::MAX >> (u64::BITS - 1 - high) } else { u64::MAX };
            (word, core::mem::replace(&mut used, u64::MAX) & within, ends & within)
        })
    }

    #[inline(always)]
    fn flip(self, row: Range<usize>, size: usize) {
        for (word, used, ends) in self.words_of(row, size) {
            word.used.set(word.used.get() ^ used);
            word.ends.set(word.ends.get() ^ ends);
        }
    }

    /// Makes free bytes a row of objects of one `size`.
    #[inline]
    pub fn occupy(self, row: Range<usize>, size: usize) {
        debug_assert!(self.next_used(row.start) >= row.end && row.len().is_multiple_of(size));
        self.flip(row, size);
    }

    /// Makes a row of objects free, if it is exactly that. Otherwise it says what is wrong, and at which offset.
    #[inline]
    pub fn vacate(self, row: Range<usize>, size: usize) -> Result<(), (Mismatch, usize)> {
        let agrees = |(word, used, ends): (&Word, u64, u64)| {
            word.used.get() & used == used && word.ends.get() & used == ends
        };
        let is_inside = row.start < row.end && row.end <= self.0.len() * BYTES_PER_WORD;
        if !(is_inside && self.may_start(row.start) && self.words_of(row.clone(), size).all(agrees)) {
            return Err(self.first_mismatch(row, size));
        }
        self.flip(row, size);
        Ok(())
    }

    #[cold]
    fn first_mismatch(self, row: Range<usize>, size: usize) -> (Mismatch, usize) {
        let mismatch = |offset| match self.rest_of_object(offset) {
            None => Some((Mismatch::Free, offset)),
            Some(_) if !self.may_start(offset) => Some((Mismatch::Interior, offset)),
            Some(rest) => (rest != size).then_some((Mismatch::WrongSize, offset)),
        };
        row.clone().step_by(size).find_map(mismatch).unwrap_or((Mismatch::Free, row.start))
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
        fn a_row_has_the_bits_of_its_objects_and_is_freed_only_if_all_are_out(
            (first, granules, count, freed) in (0..70usize, 1..70usize, 1..7usize, 0..7usize),
        ) {
            let words = [const { Word { used: Relaxed::new(0), ends: Relaxed::new(0) } }; BYTES / BYTES_PER_WORD];
            let (bits, size) = (Granules(&words), granules * GRANULE);
            let row = first * GRANULE..first * GRANULE + count * size;
            bits.occupy(row.clone(), size);
            prop_assert!(row.clone().step_by(size).all(|at| bits.rest_of_object(at) == Some(size)));
            let gone = row.start + freed % count * size;
            prop_assert_eq!(bits.vacate(gone..gone + size, size), Ok(()));
            prop_assert_eq!(bits.vacate(row.clone(), size), Err((Mismatch::Free, gone)));
            bits.occupy(gone..gone + size, size);
            prop_assert_eq!(bits.vacate(row, size), Ok(()));
            prop_assert!(words.iter().all(|word| word.used.get() | word.ends.get() == 0));
        }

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
                    prop_assert!(new == old || bits.vacate(new.clone(), new.len()) == Err((wrong, new.start)));
                    prop_assert_eq!(bits.vacate(old.clone(), old.len()), Ok(()));
                    prop_assert_eq!(bits.vacate(old.clone(), old.len()), Err((Mismatch::Free, old.start)));
                    continue;
                }
                let start = objects.iter().map(|old| old.end).filter(|&end| end <= new.start).max().unwrap_or(0);
                let end = objects.iter().map(|old| old.start).filter(|&start| start > new.start).min().unwrap_or(BYTES);
                prop_assert_eq!(bits.hole_start(new.start)..bits.next_used(new.start), start..end);
                prop_assert_eq!(bits.next_free(start), start);
                objects.push(new.start..new.end.min(end));
                bits.occupy(new.start..new.end.min(end), new.end.min(end) - new.start);
                prop_assert_eq!(bits.used_bytes(), objects.iter().map(Range::len).sum::<usize>());
            }
        }
    }
}
