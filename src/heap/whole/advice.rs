//! Which large blocks have the program's `madvise` undone when they are freed.
//!
//! glibc maps a block by itself, so that its advice ends with it, until one as long has been freed. Programs
//! count on that. Undoing advice shuts other threads out of the address space, so it too must come to an end.

use crate::metadata::pages::Pages;
use crate::metadata::size_class::MAX_SMALL_SIZE;
use crate::system::relaxed::Relaxed;

/// So many blocks of each size are freed before that size is taken for a usual one. glibc needs one, but
/// does not count a block that it moves.
const FREES_TO_BE_USUAL: u8 = 16;
const SIZES: usize = u32::BITS as usize;

/// The lengths that blocks have given up, by being freed or resized. An update that is lost in a race only
/// undoes more advice.
pub struct Freed {
    /// The longest that has been given up since its size became usual.
    longest: Relaxed<Pages>,
    /// How many there were from each power of two to the next.
    counts: [Relaxed<u8>; SIZES],
}

impl Freed {
    pub const fn new() -> Self {
        Self { longest: Relaxed::new(Pages::ZERO), counts: [const { Relaxed::new(0) }; SIZES] }
    }

    #[inline]
    fn size(pages: Pages) -> usize {
        (pages.0 | 1).ilog2() as usize % SIZES
    }

    /// Whether a block that gets this length now should have its advice undone. One as short as an object
    /// never has.
    #[inline]
    pub fn is_unusual(&self, pages: Pages) -> bool {
        pages > Pages::within(MAX_SMALL_SIZE)
            && (pages > self.longest.get() || self.counts[Self::size(pages)].get() < FREES_TO_BE_USUAL)
    }

    /// Notes that a block which has been unusual has another length, which is zero if it was freed. It counts
    /// once for a size that it passes through, however small its steps.
    pub fn note(&self, before: Pages, after: Pages) {
        let count = &self.counts[Self::size(before)];
        match count.get() {
            FREES_TO_BE_USUAL.. => self.longest.set_if_changed(self.longest.get().max(before)),
            frees if Self::size(after) != Self::size(before) => count.set(frees + 1),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SHORTEST: usize = Pages::within(MAX_SMALL_SIZE).0 + 1;

    proptest! {
        #![proptest_config(crate::testing::seeded(32))]

        #[test]
        fn every_block_that_glibc_would_map_is_unusual_and_few_others_are(
            lengths in prop::collection::vec(SHORTEST..4096, 2000),
            live in 1..50usize,
        ) {
            let (freed, mut threshold, mut unusual) = (Freed::new(), Pages::ZERO, 0);
            let mut blocks = std::collections::VecDeque::new();
            for pages in lengths.into_iter().map(Pages) {
                prop_assert!(pages <= threshold || freed.is_unusual(pages));
                blocks.push_back((pages, freed.is_unusual(pages)));
                if blocks.len() > live && let Some((pages, true)) = blocks.pop_front() {
                    freed.note(pages, Pages::ZERO);
                    (threshold, unusual) = (threshold.max(pages), unusual + 1);
                }
            }
            prop_assert!(unusual < 300, "{unusual}");
        }

        #[test]
        fn any_life_that_repeats_becomes_usual(life in prop::collection::vec((1..4096usize).prop_map(Pages), 1..8)) {
            let freed = Freed::new();
            for _ in 0..=FREES_TO_BE_USUAL {
                let next = life.iter().skip(1).chain([&Pages::ZERO]);
                let marked = life.iter().zip(next).skip_while(|(pages, _)| !freed.is_unusual(**pages));
                marked.for_each(|(&before, &after)| freed.note(before, after));
            }
            prop_assert!(!life.iter().any(|&pages| freed.is_unusual(pages)));
        }
    }

    #[test]
    fn one_block_that_shrinks_by_small_steps_makes_no_size_usual() {
        let freed = Freed::new();
        (1..4096).rev().for_each(|pages| freed.note(Pages(pages + 1), Pages(pages)));
        assert!((SHORTEST..4096).all(|pages| freed.is_unusual(Pages(pages))));
    }
}
