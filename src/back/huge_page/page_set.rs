//! Sets of the pages of one huge page.

use core::ops::{BitOr, Range, Sub};

use crate::metadata::pages::Pages;

const BITS: usize = Pages::HUGE.0;
pub const WORDS: usize = BITS.div_ceil(64);

/// Bit `n` stands for the page at offset `n`. No bit past the huge page's end is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageSet(pub [u64; WORDS]);

impl PageSet {
    pub const EMPTY: Self = Self([0; WORDS]);
    pub const ALL: Self = Self([u64::MAX >> (WORDS * 64 - BITS); WORDS]);

    pub fn of(offsets: Range<Pages>) -> Self {
        let from =
            |offset: Pages, word: usize| u64::MAX.unbounded_shl(offset.0.saturating_sub(word * 64) as u32);
        Self(core::array::from_fn(|word| from(offsets.start, word) & !from(offsets.end, word)))
    }

    pub fn count(self) -> Pages {
        Pages(self.0.iter().map(|word| word.count_ones() as usize).sum())
    }

    /// The offset after the last page, or zero.
    pub fn end(self) -> Pages {
        let word = self.0.iter().rposition(|&bits| bits != 0);
        Pages(word.map_or(0, |word| word * 64 + self.0[word].ilog2() as usize + 1))
    }

    fn first_from(self, Pages(offset): Pages) -> Option<Pages> {
        let mut mask = u64::MAX << (offset % 64);
        (offset / 64..WORDS).find_map(|word| {
            let bits = self.0[word] & core::mem::replace(&mut mask, u64::MAX);
            (bits != 0).then(|| Pages(word * 64 + bits.trailing_zeros() as usize))
        })
    }

    /// The runs of consecutive pages, lowest first.
    pub fn runs(self) -> impl Iterator<Item = Range<Pages>> {
        let (others, mut end) = (Self::ALL - self, Pages::ZERO);
        core::iter::from_fn(move || {
            let start = self.first_from(end)?;
            end = others.first_from(start).unwrap_or(Pages::HUGE);
            Some(start..end)
        })
    }

    /// A longest run, which is empty if the set is.
    pub fn longest(self) -> Range<Pages> {
        self.runs().max_by_key(length).unwrap_or_default()
    }

    /// The lowest of the shortest runs that have at least `pages`.
    pub fn best_fit(self, pages: Pages) -> Option<Range<Pages>> {
        self.runs().filter(|run| length(run) >= pages).min_by_key(length)
    }
}

pub fn length(run: &Range<Pages>) -> Pages {
    run.end - run.start
}

impl BitOr for PageSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(core::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

impl Sub for PageSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(core::array::from_fn(|word| self.0[word] & !other.0[word]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn runs_and_counts_match_a_list_of_flags(
            edits in prop::collection::vec((0..=BITS, 0..=BITS, any::<bool>()), 0..12),
        ) {
            let (mut set, mut flags) = (PageSet::EMPTY, [false; BITS]);
            for (one, other, add) in edits {
                let (start, end) = (one.min(other), one.max(other));
                let edit = PageSet::of(Pages(start)..Pages(end));
                set = if add { set | edit } else { set - edit };
                flags[start..end].fill(add);
            }
            let members: Vec<_> = (0..BITS).filter(|&offset| flags[offset]).collect();
            let runs = members.chunk_by(|a, b| a + 1 == *b).map(|run| Pages(run[0])..Pages(run[0] + run.len()));
            prop_assert_eq!(set.runs().collect::<Vec<_>>(), runs.collect::<Vec<_>>());
            prop_assert_eq!(set.count().0, members.len());
            prop_assert_eq!(set.end().0, members.last().map_or(0, |last| last + 1));
        }
    }
}
