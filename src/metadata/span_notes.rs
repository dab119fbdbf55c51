//! What the record of a span that is not cut into objects keeps in place of a bitmap.
//!
//! | the span is | words 0 and 1 | word 2 | word 3 |
//! |---|---|---|---|
//! | free | links of a queue | its backed pages | its [`Filing`] |
//! | a large block | its [`Marks`] | | |
//! | waiting for the page heap's lock | the same | why it is coming back | |

use super::pages::Pages;
use super::span::{Span, SpanRef};
use crate::system::relaxed::Relaxed;

/// What is known about a large block.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    /// The program may have given the kernel advice about it.
    pub may_have_advice: bool,
    /// All its pages read as zero when it was handed out.
    pub was_zero: bool,
    /// It is one of the profiler's samples.
    pub is_sampled: bool,
}

/// Where the page heap has filed a free run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filing {
    pub rank: u8,
    pub queue: u8,
}

/// Why a held span comes back to the page heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It was in use.
    Freed,
    /// It was withheld, and has been faulted in.
    Fetched,
    /// It was withheld or is new, and is not backed.
    Returned,
    /// It was withheld, and the kernel would not release it.
    Refused,
    /// It was withheld, and the kernel may now take its pages when it needs them.
    Lazy,
    /// It was a block's own mapping, which is gone.
    Unmapped,
    /// It is a record that describes nothing.
    Spare,
}

impl Span {
    /// # Safety
    /// The caller reads a link only after it has set it.
    #[inline]
    pub(super) unsafe fn queue_links(&self) -> &[Relaxed<Option<SpanRef>>; 2] {
        // SAFETY: both kinds of cell are one atomic word, and these hold links as the caller promises.
        unsafe { &*self.words.as_ptr().cast() }
    }

    #[inline]
    pub fn backed(&self) -> Pages {
        Pages(self.words[2].get() as usize)
    }

    #[inline]
    pub fn set_backed(&self, pages: Pages) {
        self.words[2].set(pages.0 as u64);
    }

    #[inline]
    pub fn filing(&self) -> Filing {
        let [rank, queue, ..] = self.words[3].get().to_le_bytes();
        Filing { rank, queue }
    }

    #[inline]
    pub fn set_filing(&self, Filing { rank, queue }: Filing) {
        self.words[3].set(u16::from_le_bytes([rank, queue]).into());
    }

    #[inline]
    pub fn marks(&self) -> Marks {
        let [may_have_advice, was_zero, is_sampled] = [1, 2, 4].map(|bit| self.words[0].get() & bit != 0);
        Marks { may_have_advice, was_zero, is_sampled }
    }

    #[inline]
    pub fn set_marks(&self, Marks { may_have_advice, was_zero, is_sampled }: Marks) {
        self.words[0].set(u64::from(may_have_advice) | u64::from(was_zero) << 1 | u64::from(is_sampled) << 2);
    }

    pub fn arrival(&self) -> Arrival {
        use Arrival::{Fetched, Freed, Lazy, Refused, Returned, Spare, Unmapped};
        let is_set = |&arrival: &Arrival| arrival as u64 == self.words[2].get();
        [Freed, Fetched, Returned, Refused, Lazy, Unmapped].into_iter().find(is_set).unwrap_or(Spare)
    }

    pub fn set_arrival(&self, arrival: Arrival) {
        self.words[2].set(arrival as u64);
    }
}
