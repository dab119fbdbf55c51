//! The bound on resident pages that long blocks hold and have not written.
//!
//! A new block often gets pages that are resident already: kept ones, or a huge page. That is a bet that the
//! program will write them. One random page in each MiB of addresses is a *probe*. If a new block has a resident
//! probe, two words there are marked and a *stake* is opened. It stays open until a mark has been overwritten or
//! the block is gone. While a kind of block has [`MOST_UNWRITTEN`] open stakes, its new blocks get clean pages.
//!
//! Stakes are looked at only when there are that many, and a free does nothing for them. Each arena has its own,
//! so no CPU writes what another reads. They have no lock: a race loses a stake, or repeats a look.

use core::ops::Range;

use super::contents::scatter;
use super::request::Kind;
use super::tuning::MOST_UNWRITTEN;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::backed::Backed;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::PageId;
use crate::metadata::span::SpanState;
use crate::system::memory::{Os, SMALLEST_PAGE};
use crate::system::relaxed::Relaxed;

/// The addresses that one probe stands for.
const CELL: usize = 1 << 20;
/// A probe's two words: where a program that touches each page writes, and one far from it. In a table with
/// entries of 8 or 16 bytes they cover every field.
const FIRST_WORD: usize = 0;
const SECOND_WORD: usize = 2088;

/// In both words: a stake has been opened here.
const STAKED: u64 = 0xb7e1_5162_8aed_2a6b;
/// In the second word: the page is resident only because this was written.
const UNTOUCHED: u64 = 0xf1bb_cdcb_fa53_e0af;
/// In the second word: a block starts here. Every block writes its first page, so that is no stake for the next.
const HEADER: u64 = 0xd1b5_4a32_d192_ed03;

/// What the pages of a new block hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// Anything, and any of them may be resident.
    Unknown,
    /// Anything. The page map's bits say which may be resident.
    OldData,
    /// Zeroes, which must stay. The bits say which pages are resident.
    Zeroes,
    /// The same, and all are resident.
    WrittenZeroes,
}

/// A probe inside a block, in one word: the block's address, the probe's number among its pages, and whether the
/// marks are zeroes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stake(u64);

impl Stake {
    /// Long blocks are aligned to this, and their addresses have 48 bits.
    const ALIGN: usize = 64;
    const PAGE_BITS: u32 = 21;

    fn new(block: usize, probe: usize, is_zero: bool) -> Option<Self> {
        let page = Some((probe - block) / SMALLEST_PAGE).filter(|page| page >> Self::PAGE_BITS == 0)?;
        Some(Self((((block / Self::ALIGN) << Self::PAGE_BITS | page) << 1 | usize::from(is_zero)) as u64))
    }

    fn block(self) -> usize {
        (self.0 >> (Self::PAGE_BITS + 1)) as usize * Self::ALIGN
    }

    fn probe(self) -> usize {
        self.block() + (self.0 >> 1) as usize % (1 << Self::PAGE_BITS) * SMALLEST_PAGE
    }

    /// False if its block is gone. A cache may hold the block, or it may be another in the same place.
    fn is_held(self, map: &PageMap) -> bool {
        map.span_at(PageId::containing(self.block())).is_some_and(|span| {
            let range = span.range().addresses();
            matches!(span.state(), SpanState::Large | SpanState::Small)
                && range.contains(&self.block())
                && range.contains(&self.probe())
        })
    }

    /// The program may be using the block, or may have protected it, so the kernel reads the marks.
    fn is_unwritten(self, os: &impl Os) -> bool {
        let mark = if self.0 & 1 == 1 { 0 } else { STAKED };
        [FIRST_WORD, SECOND_WORD].map(|offset| self.probe() + offset).into_iter().all(|word| {
            os.word_holds(word, mark as u32) == Some(true)
                && os.word_holds(word + 4, (mark >> 32) as u32) == Some(true)
        })
    }
}

/// The probes that lie in `part` of a block, each as the address of one of the block's own pages. A long block has
/// only [`MOST_UNWRITTEN`] of them, evenly spread.
#[inline]
fn probes(block: usize, part: Range<usize>) -> impl Iterator<Item = usize> {
    let step = part.len().div_ceil(MOST_UNWRITTEN as usize * CELL) * CELL;
    let mut cell = part.start / CELL * CELL;
    core::iter::from_fn(move || {
        while cell < part.end {
            let probe = cell + scatter(cell, CELL / SMALLEST_PAGE) * SMALLEST_PAGE + block % SMALLEST_PAGE;
            cell += step;
            if probe >= part.start && probe + SMALLEST_PAGE <= part.end {
                return Some(probe);
            }
        }
        None
    })
}

/// Whether a probe of a new block is resident. If it reads as zero only a write can tell, so it then keeps a mark
/// that answers the next time.
///
/// # Safety
/// The caller alone uses the probe's page, and needs none of its contents.
#[inline]
unsafe fn is_resident(os: &impl Os, probe: usize) -> bool {
    let (first, second) = (probe + FIRST_WORD, probe + SECOND_WORD);
    // SAFETY: as the caller promises.
    unsafe {
        match (os.load(first), os.load(second)) {
            (0, UNTOUCHED) => return false,
            (0, 0) if os.touch_faults(second) => {}
            (_, HEADER) => os.store(first, 0),
            _ => return true,
        }
        os.store(second, UNTOUCHED);
    }
    false
}

/// The open stakes of one kind of block in one arena. All zeroes is none.
#[repr(C, align(64))]
pub struct Row {
    /// A bit for each slot that is in use.
    open: Relaxed<u32>,
    /// The slot that was last looked at alone, plus one. Zero unless a look at all of them left the row full.
    hand: Relaxed<u32>,
    slots: [Relaxed<u64>; Self::SLOTS as usize],
}

impl Row {
    /// A row that is not full has room for the stakes of any one block.
    const SLOTS: u32 = 2 * MOST_UNWRITTEN;

    /// The open stakes and their slots.
    #[inline]
    fn stakes(&self) -> impl Iterator<Item = (u32, Stake)> {
        let mut open = self.open.get();
        core::iter::from_fn(move || {
            let slot = Some(open.trailing_zeros()).filter(|&slot| slot < Self::SLOTS)?;
            open &= open - 1;
            Some((slot, Stake(self.slots[slot as usize].get())))
        })
    }

    #[inline]
    fn has_too_many(&self) -> bool {
        self.open.get().count_ones() >= MOST_UNWRITTEN
    }

    fn close_where(&self, is_over: impl Fn(u32, Stake) -> bool) {
        let closed = self.stakes().filter(|&(slot, stake)| is_over(slot, stake));
        let closed = closed.fold(0, |bits, (slot, _)| bits | 1 << slot);
        self.open.set(self.open.get() & !closed);
    }

    /// Whether new blocks of this kind must get clean pages.
    #[inline]
    pub fn is_full(&self, os: &impl Os, map: &PageMap) -> bool {
        self.has_too_many() && self.stays_full(os, map)
    }

    /// Looks at every stake once the row has filled, and then at one for each block while it stays full.
    #[cold]
    #[inline(never)]
    fn stays_full(&self, os: &impl Os, map: &PageMap) -> bool {
        self.close_where(|_, stake| !stake.is_held(map));
        let hand = self.hand.get();
        let (chosen, _) = self.stakes().find(|&(slot, _)| slot >= hand).or(self.stakes().next()).unzip();
        let open = self.open.get();
        if self.has_too_many() && hand != 0 {
            self.close_where(|slot, stake| Some(slot) == chosen && !stake.is_unwritten(os));
        }
        if self.has_too_many() && (hand == 0 || self.open.get() != open) {
            self.close_where(|_, stake| !stake.is_unwritten(os));
        }
        let is_full = self.has_too_many();
        self.hand.set(chosen.filter(|_| is_full).map_or(0, |slot| slot + 1));
        is_full
    }

    #[inline]
    fn add(&self, stake: Option<Stake>) {
        let slot = self.open.get().trailing_ones();
        if let Some(stake) = stake
            && slot < Self::SLOTS
            && self.stakes().all(|(_, other)| other != stake)
        {
            self.slots[slot as usize].set(stake.0);
            self.open.set(self.open.get() | 1 << slot);
        }
    }

    /// Opens a stake for each resident probe in `part` of a block, which is about to be handed out.
    ///
    /// # Safety
    /// The caller alone uses that part, whose pages are `holding` that, and needs no old data of theirs. The block
    /// is aligned to 64 bytes.
    #[inline]
    pub unsafe fn open(
        &self,
        os: &impl Os,
        map: &PageMap,
        block: usize,
        part: Range<usize>,
        holding: Holding,
    ) {
        let is_zero = matches!(holding, Holding::Zeroes | Holding::WrittenZeroes);
        for probe in probes(block, part) {
            let page = probe - probe % SMALLEST_PAGE;
            let goes_by_bits = matches!(holding, Holding::OldData | Holding::Zeroes);
            if goes_by_bits && Backed(map).bytes(page..page + SMALLEST_PAGE) == 0 {
                continue;
            }
            // SAFETY: as the caller promises, and the probe lies in that part.
            unsafe {
                if is_zero {
                    self.add(Stake::new(block, probe, true));
                } else if probe == block && os.load(probe + SECOND_WORD) == UNTOUCHED {
                    os.store(probe + SECOND_WORD, HEADER);
                } else if probe != block && is_resident(os, probe) {
                    os.store(probe + FIRST_WORD, STAKED);
                    os.store(probe + SECOND_WORD, STAKED);
                    self.add(Stake::new(block, probe, false));
                }
            }
        }
    }

    /// Keeps the stakes of the new block `to` open where a copy is about to write only zeroes over their marks.
    ///
    /// # Safety
    /// The caller alone uses the `copied` part of the old block, which starts it.
    pub unsafe fn expect_copy(&self, os: &impl Os, copied: Range<usize>, to: usize) {
        for (slot, stake) in self.stakes().filter(|(_, stake)| stake.block() == to) {
            let source = copied.start + (stake.probe() - to);
            // SAFETY: as the caller promises, and the page lies in that part.
            if source + SMALLEST_PAGE <= copied.end && unsafe { os.is_clear(source) } {
                self.slots[slot as usize].set(stake.0 | 1);
            }
        }
    }

    /// Opens the stakes of a block anew at the place `to` which it has been copied. The copy has made its old data
    /// resident there too, though the program has not written it.
    ///
    /// # Safety
    /// As for [`Self::expect_copy`].
    pub unsafe fn follow_copy(&self, os: &impl Os, copied: Range<usize>, to: usize) {
        for probe in probes(copied.start, copied.clone()) {
            // SAFETY: as the caller promises, and the probe lies in that part.
            if unsafe { os.load(probe + FIRST_WORD) == STAKED && os.load(probe + SECOND_WORD) == STAKED } {
                self.add(Stake::new(to, to + (probe - copied.start), false));
            }
        }
    }
}

/// A row for each kind of block, for each of so many arenas. More arenas share them. All zeroes is empty.
pub struct Stakes([[Row; Kind::COUNT]; 64]);

impl Stakes {
    pub const fn new() -> Self {
        // SAFETY: integers.
        unsafe { core::mem::zeroed() }
    }

    #[inline]
    pub fn row(&self, arena: ArenaId, kind: Kind) -> &Row {
        &self.0[arena.index() % self.0.len()][kind.index()]
    }
}
