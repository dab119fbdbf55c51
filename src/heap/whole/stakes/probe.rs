//! Probes: where they lie in a block, how they are marked, and whether the program has written them since.

use core::ops::Range;

use crate::back::density::scatter;
use crate::back::tuning::OWN_MAPPING_FROM;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::CACHE_LINE;
use crate::metadata::span::SpanState;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// The addresses that one probe stands for, at first.
pub(super) const CELL: usize = 1 << 20;
/// The most probes in a block: all that the longest has which the heap usually serves.
pub(super) const MOST_PROBES: usize = OWN_MAPPING_FROM.bytes() / CELL;

/// The two words that a stake marks, counted from where the block's own 4 KiB start in the probe. A program that
/// touches each page writes the first. In a table with entries of 8 or 16 bytes they cover every field.
const MARKED: [usize; 2] = [0, 40];
const MARK: u64 = 0xb7e1_5162_8aed_2a6b;

/// A word of the probe's page that may hold a *note*: that the page is resident only because the note was written.
/// The note's low bits say where the page's last holder would have touched it.
const NOTED: usize = SMALLEST_PAGE - 40;
const NOTE: u64 = 0xf1bb_cdcb_fa53_0000;
/// In place of those bits: its last holder started there. Every block writes its first page, so that is no stake.
const HEADER: usize = SMALLEST_PAGE;

/// A probe inside a block, in one word: the block's address, the probe's number among its pages, and whether the
/// marks are zeroes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stake(pub u64);

impl Stake {
    /// Long blocks are aligned to a cache line, and their addresses have 48 bits, which leaves so many.
    const PAGE_BITS: u32 = 21;

    pub fn new(block: usize, probe: usize, is_zero: bool) -> Option<Self> {
        let page = Some((probe - block) / SMALLEST_PAGE).filter(|page| page >> Self::PAGE_BITS == 0)?;
        Some(Self((((block / CACHE_LINE) << Self::PAGE_BITS | page) << 1 | usize::from(is_zero)) as u64))
    }

    pub fn block(self) -> usize {
        (self.0 >> (Self::PAGE_BITS + 1)) as usize * CACHE_LINE
    }

    pub fn probe(self) -> usize {
        self.block() + (self.0 >> 1) as usize % (1 << Self::PAGE_BITS) * SMALLEST_PAGE
    }

    /// The same stake, if its marks are zeroes.
    pub fn zeroed(self) -> Self {
        Self(self.0 | 1)
    }

    /// False if its block is gone. A cache may hold the block, or it may be another in the same place.
    pub fn is_held(self, map: &PageMap) -> bool {
        map.span_at(PageId::containing(self.block())).is_some_and(|span| {
            let range = span.range().addresses();
            let holds_block = match span.state() {
                SpanState::Large => span.block() == self.block(),
                state => state == SpanState::Small && range.contains(&self.block()),
            };
            holds_block && range.contains(&self.probe())
        })
    }

    /// The program may be using the block, or may have protected it, so the kernel reads the marks.
    pub fn is_unwritten(self, os: &impl Os) -> bool {
        let mark = if self.0 & 1 == 1 { 0 } else { MARK };
        MARKED.map(|offset| self.probe() + offset).into_iter().all(|word| {
            os.word_holds(word, mark as u32) == Some(true)
                && os.word_holds(word + 4, (mark >> 32) as u32) == Some(true)
        })
    }
}

/// The probes that lie in `part` of a block: one for each `unit` of addresses, and at most [`MOST_PROBES`].
/// Each is given as the address in its page that is a multiple of 4 KiB into the block. The rest of that page lies
/// in the part too. Each `salt` gives other probes.
#[inline]
pub(super) fn probes(
    block: usize,
    part: Range<usize>,
    unit: usize,
    salt: u32,
) -> impl Iterator<Item = usize> {
    let step = (part.len().div_ceil(MOST_PROBES) + unit - 1) & !(unit - 1);
    let mut cell = part.start & !(unit - 1);
    core::iter::from_fn(move || {
        while cell < part.end {
            let page = cell + scatter(cell + salt as usize, unit / SMALLEST_PAGE) * SMALLEST_PAGE;
            let probe = page + block % SMALLEST_PAGE;
            cell += step;
            if probe >= part.start && page + SMALLEST_PAGE <= part.end {
                return Some(probe);
            }
        }
        None
    })
}

/// # Safety
/// The caller alone uses the probe's page from there on, and needs none of its contents.
#[inline]
pub(super) unsafe fn mark(os: &impl Os, probe: usize) {
    // SAFETY: as the caller promises.
    MARKED.into_iter().for_each(|offset| unsafe { os.store(probe + offset, MARK) });
}

/// Marks a probe of a new `block` if it is resident, and says whether it was. Only a write can tell a page of zeroes
/// from one that was never touched. Such a page then keeps a note, which answers the next time.
///
/// # Safety
/// The caller alone uses the part of the probe's page that lies in the block, and needs none of its contents.
#[inline]
pub(super) unsafe fn mark_if_resident(os: &impl Os, block: usize, probe: usize) -> bool {
    let (page, offset) = (probe - probe % SMALLEST_PAGE, probe % SMALLEST_PAGE);
    // SAFETY: as the caller promises. Only a block's first page is not all its own.
    unsafe {
        let found = os.load(page + NOTED);
        let last_offset =
            Some((found ^ NOTE) as usize).filter(|&bits| bits <= HEADER && bits % CACHE_LINE == 0);
        let is_untouched = match last_offset {
            _ if probe == block => {
                if last_offset.is_some() || found == 0 {
                    os.store(page + NOTED, NOTE | HEADER as u64);
                }
                return false;
            }
            Some(last_offset) => last_offset == HEADER || os.load(page + last_offset) == 0,
            None => found == 0 && os.load(probe) == 0 && os.touch_faults(page + NOTED),
        };
        if !is_untouched {
            mark(os, probe);
            os.store(page + NOTED, MARK);
        } else if last_offset != Some(offset) {
            os.store(probe, 0);
            os.store(page + NOTED, NOTE | offset as u64);
        }
        !is_untouched
    }
}
