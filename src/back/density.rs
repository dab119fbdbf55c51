//! Guessing whether the program will fill a new block, or barely touch it.
//!
//! A block of many pages may be a stack, a sparse table or spare capacity, and huge pages would make all
//! of it resident. So for each kind of block the heap remembers the latest that could have had huge pages. The
//! next gets them if that one was filled. It goes by contents, because a huge page is resident either way.
//! [Stakes](super::stakes) bound what wrong guesses cost.

use core::ops::Range;

use super::contents::looks_filled;
use super::request::Kind;
use crate::system::memory::Os;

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

pub struct Density([Record; Kind::COUNT]);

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
