//! Which memory may be backed: a bit for each 4 KiB, in the page map.
//!
//! A clear bit says that the page is not resident and reads as zero. The bits of a run belong to
//! whoever holds the run. Neighbours share a word, so changes are atomic, and the lock that hands a run
//! on orders them.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

use super::page_map::PageMap;
use super::pages::{PageId, PageRange, Pages};
use crate::system::memory::SMALLEST_PAGE;

/// The memory that one word describes.
pub const BYTES_PER_WORD: usize = SMALLEST_PAGE * u64::BITS as usize;

/// The bits of a page map. Ranges of addresses are multiples of 4 KiB, and are covered.
#[derive(Clone, Copy)]
pub struct Backed<'a>(pub &'a PageMap);

impl<'a> Backed<'a> {
    /// Each word that has bits of `range`, with the address of its lowest bit and a mask of those bits.
    #[inline]
    fn words(self, range: Range<usize>) -> impl DoubleEndedIterator<Item = (usize, &'a AtomicU64, u64)> {
        let from = |address: usize, base| {
            u64::MAX.unbounded_shl((address.saturating_sub(base) / SMALLEST_PAGE) as u32)
        };
        (range.start / BYTES_PER_WORD..range.end.div_ceil(BYTES_PER_WORD)).filter_map(move |index| {
            let base = index * BYTES_PER_WORD;
            let end = range.end.min(base + BYTES_PER_WORD);
            Some((base, self.0.backed_word(base)?, from(range.start, base) & !from(end, base)))
        })
    }

    /// Sets the bits, and says how many bytes were not backed before.
    #[inline]
    pub fn set(self, range: Range<usize>) -> usize {
        let set = |(_, word, mask): (usize, &AtomicU64, u64)| match mask & !word.load(Ordering::Relaxed) {
            0 => 0,
            new => (word.fetch_or(new, Ordering::Relaxed), new.count_ones() as usize).1,
        };
        self.words(range).map(set).sum::<usize>() * SMALLEST_PAGE
    }

    pub fn clear(self, range: Range<usize>) {
        for (_, word, mask) in self.words(range) {
            if word.load(Ordering::Relaxed) & mask != 0 {
                word.fetch_and(!mask, Ordering::Relaxed);
            }
        }
    }

    /// The bytes that may be backed.
    #[inline]
    pub fn bytes(self, range: Range<usize>) -> usize {
        let count =
            |(_, word, mask): (usize, &AtomicU64, u64)| (word.load(Ordering::Relaxed) & mask).count_ones();
        self.words(range).map(|word| count(word) as usize).sum::<usize>() * SMALLEST_PAGE
    }

    /// The same for a run in which each page's bits agree, as those of a free run do.
    #[inline]
    pub fn pages(self, range: PageRange) -> Pages {
        Pages::within(self.bytes(range.addresses()))
    }

    /// The page after the last one that may be backed, or else the start of the range.
    pub fn end(self, range: PageRange) -> PageId {
        let last = self.words(range.addresses()).rev().find_map(|(base, word, mask)| {
            Some(base + (word.load(Ordering::Relaxed) & mask).checked_ilog2()? as usize * SMALLEST_PAGE)
        });
        last.map_or(range.start, |last| PageId::containing(last) + Pages::ONE)
    }

    /// The stretches that may be backed, lowest first.
    pub fn stretches(self, Range { mut start, end }: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let first = move |from: usize, flip: u64| {
            self.words(from..end).find_map(|(base, word, mask)| {
                let bits = (word.load(Ordering::Relaxed) ^ flip) & mask;
                (bits != 0).then(|| base + bits.trailing_zeros() as usize * SMALLEST_PAGE)
            })
        };
        core::iter::from_fn(move || {
            let from = first(start, 0)?;
            start = first(from, u64::MAX).unwrap_or(end);
            Some(from..start)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::metadata::pages::PAGE_SIZE;
    use crate::system::memory::Linux;

    const COUNT: usize = 320;
    /// Across the boundary of two branches of the map.
    const BASE: usize = (1 << 40) - 128 * SMALLEST_PAGE;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn the_bits_match_a_list_of_flags(
            edits in prop::collection::vec((0..=COUNT, 0..=COUNT, any::<bool>()), 1..12),
        ) {
            let (map, mut flags) = (crate::testing::page_map(), [false; COUNT]);
            let addresses = |pages: Range<usize>| BASE + pages.start * SMALLEST_PAGE..BASE + pages.end * SMALLEST_PAGE;
            let whole = PageRange { start: PageId::containing(BASE), pages: Pages::within(COUNT * SMALLEST_PAGE) };
            prop_assert!(map.cover(&Linux, whole));
            for (one, other, backed) in edits {
                let edit = one.min(other)..one.max(other);
                let before = flags[edit.clone()].iter().filter(|&&flag| flag).count();
                prop_assert_eq!(Backed(map).bytes(addresses(edit.clone())), before * SMALLEST_PAGE);
                if backed {
                    prop_assert_eq!(Backed(map).set(addresses(edit.clone())), (edit.len() - before) * SMALLEST_PAGE);
                } else {
                    Backed(map).clear(addresses(edit.clone()));
                }
                flags[edit].fill(backed);
            }
            let members: Vec<_> = (0..COUNT).filter(|&page| flags[page]).collect();
            let stretches = members.chunk_by(|a, b| a + 1 == *b).map(|run| addresses(run[0]..run[0] + run.len()));
            prop_assert!(Backed(map).stretches(whole.addresses()).eq(stretches));
            let end = members.last().map_or(0, |last| (last + 1) * SMALLEST_PAGE).next_multiple_of(PAGE_SIZE);
            prop_assert_eq!(Backed(map).end(whole).address(), BASE + end);
        }
    }
}
