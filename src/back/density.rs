//! Guessing whether the program will fill a new block, or barely touch it.
//!
//! A block of many pages may be a stack, a sparse table or spare capacity, and huge pages would make all
//! of it resident. So for each size the heap remembers one recent *sample block*. When the next of that
//! size could have huge pages, it looks whether the sample was filled. It goes by contents, because a block
//! that was given huge pages is resident whether it was filled or not.
//!
//! A guess stays *open* until its block is seen to be filled or freed. Open guesses hold at most
//! [`MOST_GUESSED`], which is all that wrong ones can cost.

use core::ops::Range;

use super::contents::looks_filled;
use super::tuning::{DENSE_BLOCKS_PER_MISTAKE, MOST_GUESSED, OWN_MAPPING_FROM};
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::SpanState;
use crate::system::memory::Os;

const SIZES: usize = OWN_MAPPING_FROM.bytes().ilog2() as usize + 1;
/// A guess is of at least one huge page.
const MOST_OPEN: usize = MOST_GUESSED.0 / Pages::HUGE.0;
/// The most blocks of a sparse size that pass between two looks. A look faults untouched pages in.
const MOST_UNWATCHED: u8 = 15;

/// Blocks within a factor of two in size, all zeroed or all not.
struct Kind {
    sample: Range<usize>,
    /// Above zero while blocks of this kind are taken to be dense.
    score: i8,
    /// The samples in a row that were sparse, and the blocks that will therefore pass unwatched.
    sparse: u8,
    unwatched: u8,
}

struct Guess {
    block: Range<usize>,
    pages: Pages,
}

pub struct Density {
    kinds: [[Kind; 2]; SIZES],
    open: [Guess; MOST_OPEN],
    /// The open guess that was last looked at.
    hand: usize,
}

impl Kind {
    /// Judges the sample, if there is one, and lets it go. Closes the guess on it if that was right.
    fn judge(&mut self, os: &impl Os, open: &mut [Guess]) {
        let sample = core::mem::take(&mut self.sample);
        if sample.is_empty() {
            return;
        }
        if looks_filled(os, sample.clone()) {
            (self.score, self.sparse) = ((self.score + 1).min(1), 0);
            open.iter_mut().filter(|guess| guess.block == sample).for_each(|guess| guess.pages = Pages::ZERO);
        } else {
            self.score = if self.score > 0 { 1 - DENSE_BLOCKS_PER_MISTAKE } else { self.score };
            self.sparse = self.sparse.saturating_add(1);
            self.unwatched = self.sparse.saturating_sub(DENSE_BLOCKS_PER_MISTAKE as u8).min(MOST_UNWATCHED);
        }
    }
}

impl Density {
    pub const fn new() -> Self {
        const UNKNOWN: Kind = Kind { sample: 0..0, score: 0, sparse: 0, unwatched: 0 };
        const CLOSED: Guess = Guess { block: 0..0, pages: Pages::ZERO };
        Self { kinds: [const { [UNKNOWN; 2] }; SIZES], open: [CLOSED; MOST_OPEN], hand: 0 }
    }

    /// Whether a new block should have `pages` of huge pages. It becomes the sample of its kind.
    pub fn guess(
        &mut self,
        os: &impl Os,
        map: &PageMap,
        block: Range<usize>,
        zeroed: bool,
        pages: Pages,
    ) -> bool {
        let kind = &mut self.kinds[(block.len().max(1).ilog2() as usize).min(SIZES - 1)][usize::from(zeroed)];
        kind.judge(os, &mut self.open);
        match kind.unwatched.checked_sub(1) {
            Some(rest) => kind.unwatched = rest,
            None => kind.sample = block.clone(),
        }
        if kind.score <= 0 || !self.make_room(os, map, pages) {
            return false;
        }
        let slot = self.open.iter_mut().find(|guess| guess.pages == Pages::ZERO);
        slot.map(|slot| *slot = Guess { block, pages }).is_some()
    }

    /// Closes guesses in turn until `pages` more may be open, or one has to stay so.
    fn make_room(&mut self, os: &impl Os, map: &PageMap, pages: Pages) -> bool {
        let is_held = |address| {
            let span = map.span_at(PageId::containing(address)).filter(|span| span.address() == address);
            span.is_some_and(|span| matches!(span.state(), SpanState::Large | SpanState::Small))
        };
        for _ in 0..=MOST_OPEN {
            if self.open.iter().fold(pages, |sum, guess| sum + guess.pages) <= MOST_GUESSED {
                return true;
            }
            self.hand = (self.hand + 1) % MOST_OPEN;
            let guess = &mut self.open[self.hand];
            if guess.pages > Pages::ZERO
                && is_held(guess.block.start)
                && !looks_filled(os, guess.block.clone())
            {
                break;
            }
            guess.pages = Pages::ZERO;
        }
        false
    }

    /// Judges the samples that reach into `addresses`, whose contents are about to go.
    pub fn judge_within(&mut self, os: &impl Os, addresses: Range<usize>) {
        for kind in self.kinds.as_flattened_mut() {
            if kind.sample.start < addresses.end && addresses.start < kind.sample.end {
                kind.judge(os, &mut self.open);
            }
        }
    }
}
