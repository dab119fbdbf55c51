//! Which large blocks have the program's `madvise` undone when they are freed.
//!
//! glibc maps a block by itself, so that its advice ends with it, until one as long has been freed. Programs
//! count on that. Undoing advice shuts other threads out of the address space, so it too must come to an end.

use crate::metadata::pages::Pages;
use crate::system::relaxed::Relaxed;

/// So many blocks of each size are freed before that size is taken for a usual one. glibc needs one, but
/// does not count a block that it moves.
const FREES_TO_BE_USUAL: u8 = 16;
const SIZES: usize = u32::BITS as usize;

/// The blocks that have been freed. An update that is lost in a race only undoes more advice.
pub struct Freed {
    longest: Relaxed<Pages>,
    /// How many there were from each power of two to the next.
    counts: [Relaxed<u8>; SIZES],
}

impl Freed {
    pub const fn new() -> Self {
        Self { longest: Relaxed::new(Pages::ZERO), counts: [const { Relaxed::new(0) }; SIZES] }
    }

    #[inline]
    fn count(&self, pages: Pages) -> &Relaxed<u8> {
        &self.counts[(pages.0 | 1).ilog2() as usize % SIZES]
    }

    /// Whether a block that gets this length now should have its advice undone.
    #[inline]
    pub fn is_unusual(&self, pages: Pages) -> bool {
        pages > self.longest.get() || self.count(pages).get() < FREES_TO_BE_USUAL
    }

    /// Notes the free of a block that was unusual when it was made.
    pub fn note(&self, pages: Pages) {
        self.longest.set_if_changed(self.longest.get().max(pages));
        self.count(pages).set_if_changed((self.count(pages).get() + 1).min(FREES_TO_BE_USUAL));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(32))]

        #[test]
        fn every_block_that_glibc_would_map_is_unusual_and_few_others_are(
            lengths in prop::collection::vec(32..4096usize, 2000),
            live in 1..50usize,
        ) {
            let (freed, mut threshold, mut unusual) = (Freed::new(), Pages::ZERO, 0);
            let mut blocks = std::collections::VecDeque::new();
            for pages in lengths.into_iter().map(Pages) {
                prop_assert!(pages <= threshold || freed.is_unusual(pages));
                blocks.push_back((pages, freed.is_unusual(pages)));
                if blocks.len() > live && let Some((pages, true)) = blocks.pop_front() {
                    freed.note(pages);
                    (threshold, unusual) = (threshold.max(pages), unusual + 1);
                }
            }
            prop_assert!(unusual < 300, "{unusual}");
        }
    }
}
