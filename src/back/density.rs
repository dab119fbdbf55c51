//! Guessing whether the program will fill a new block, or barely touch it.
//!
//! A block of many pages may be a stack, a sparse table or spare capacity, and huge pages would make all
//! of it resident. So for each kind of block the heap remembers the latest that could have had huge pages. The
//! next gets them if that one was filled. It goes by contents, because a huge page is resident either way.
//! The top layer's stakes bound what wrong guesses cost.

use core::ops::Range;

use super::request::Kind;
use crate::system::lock_order::rank;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// A block is looked at in this many places, and is *filled* if more than half of them hold data.
const PLACES: usize = 8;
/// Where a page is probed. Both halves of a word are among these, and no short stride joins them.
const PROBED: [usize; 6] = [0, 4, 1032, 1556, 2592, 3644];

/// A number below `bound` that no layout of the program's follows, and is the same for the same `address`. The
/// heap's place is random, so it differs from run to run.
#[inline]
pub fn scatter(address: usize, bound: usize) -> usize {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = u64::from(address as u32).wrapping_mul(ODD);
    ((((mixed ^ mixed >> 32).wrapping_mul(ODD) >> 32) * bound as u64) >> 32) as usize
}

/// Whether `has_data` holds for most of some pages: a random one in each eighth of a block.
pub fn is_mostly(block: Range<usize>, has_data: impl Fn(usize) -> bool) -> bool {
    let count = block.len() / SMALLEST_PAGE;
    let pages = (0..PLACES).map(|place| (count * place + scatter(block.start + place, count)) / PLACES);
    pages.filter(|&page| !has_data(block.start + page * SMALLEST_PAGE)).nth(PLACES / 2 - 1).is_none()
}

/// Whether a block that the program may be using, or may have protected, is filled.
fn looks_filled(os: &impl Os, block: Range<usize>) -> bool {
    is_mostly(block, |page| PROBED.iter().any(|offset| os.word_holds(page + offset, 0) == Some(false)))
}

struct Record {
    /// The latest block, unless it has been judged.
    sample: Range<usize>,
    was_filled: bool,
}

impl Record {
    fn judge(&mut self, os: &impl Os) {
        let sample = core::mem::take(&mut self.sample);
        if !sample.is_empty() {
            self.was_filled = looks_filled(os, sample);
        }
    }
}

pub(super) struct Density([Record; Kind::COUNT]);

rank!(Density, Pages);

impl Density {
    pub const fn new() -> Self {
        Self([const { Record { sample: 0..0, was_filled: false } }; Kind::COUNT])
    }

    /// Whether a new block should have huge pages. It becomes the sample of its kind.
    pub fn guess(&mut self, os: &impl Os, block: Range<usize>, zeroed: bool) -> bool {
        let record = &mut self.0[Kind::of(block.len(), zeroed).index()];
        record.judge(os);
        record.sample = block;
        record.was_filled
    }

    /// Judges the samples that reach into `addresses`, whose contents are about to go.
    pub fn judge_within(&mut self, os: &impl Os, addresses: Range<usize>) {
        for record in &mut self.0 {
            if record.sample.start < addresses.end && addresses.start < record.sample.end {
                record.judge(os);
            }
        }
    }
}

#[cfg(test)]
mod tests;
