//! What the record of a span that is not cut into objects keeps in place of a bitmap.
//!
//! | the span is | words 0 and 1 | word 2 | word 3 |
//! |---|---|---|---|
//! | free | links of a queue | its backed pages | its [`Filing`] |
//! | a large block | its [`Marks`]; its offset in the span | the row of its stakes | |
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
    /// It is of a kind that leaves its pages unwritten, and the page heap counts it as sparse.
    pub is_sparse: bool,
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
        let [may_have_advice, was_zero, is_sparse, is_sampled] =
            [1, 2, 4, 8].map(|bit| self.words[0].get() & bit != 0);
        Marks { may_have_advice, was_zero, is_sparse, is_sampled }
    }

    #[inline]
    pub fn set_marks(&self, Marks { may_have_advice, was_zero, is_sparse, is_sampled }: Marks) {
        let flags = [is_sampled, is_sparse, was_zero, may_have_advice];
        self.words[0].set(flags.into_iter().fold(0, |bits, flag| bits << 1 | u64::from(flag)));
    }

    /// The address of a large block.
    #[inline]
    pub fn block(&self) -> usize {
        self.address().wrapping_add(self.offset())
    }

    /// The bytes before a large block in its span.
    #[inline]
    pub fn offset(&self) -> usize {
        self.words[1].get() as u32 as usize
    }

    /// The last page of a staggered block's span, which makes up for its offset.
    #[inline]
    fn spare_pages(&self) -> Pages {
        Pages((self.words[1].get() >> 32) as usize)
    }

    /// Starts a large block at an `offset` in its span, or else at the start and with no page to spare.
    #[inline]
    pub fn set_offset(&self, offset: Option<usize>) {
        self.words[1].set(offset.map_or(0, |bytes| bytes as u64 | 1 << 32));
    }

    /// The bytes that the holder of a large block may use.
    #[inline]
    pub fn usable_bytes(&self) -> usize {
        (self.pages() - self.spare_pages()).bytes()
    }

    /// The pages that a large block needs to hold `size` bytes where it is.
    #[inline]
    pub fn pages_for(&self, size: usize) -> Pages {
        Pages::holding(size.max(1)) + self.spare_pages()
    }

    /// The number of the row in which a large block last opened stakes.
    #[inline]
    pub fn row(&self) -> Option<usize> {
        (self.words[2].get() as usize).checked_sub(1)
    }

    #[inline]
    pub fn set_row(&self, row: Option<usize>) {
        self.words[2].set(row.map_or(0, |row| row as u64 + 1));
    }

    /// Whether a large block can hold `size` bytes as it is. Spare pages up to a quarter are kept: they may be
    /// there for the block to grow into.
    #[inline]
    pub fn has_room(&self, size: usize) -> bool {
        let pages = self.pages_for(size);
        (pages..=pages + pages / 4 + Pages::ONE).contains(&self.pages())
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
