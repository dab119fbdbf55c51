//! The bound on resident pages that long blocks hold and have not written.
//!
//! A new block often gets pages that are resident already: kept ones, or a huge page. That is a bet that the
//! program will write them. One random page in each MiB of addresses is a *probe*. If a new block has a resident
//! probe, two words there are marked and a *stake* is opened. It stays open until a mark has been overwritten or
//! the block is gone. While a kind of block has [`MOST_UNWRITTEN`] open stakes, its new blocks get clean pages.
//!
//! Stakes are looked at only when there are that many. Those that are then unwritten are *overdue*. Some jobs
//! allocate all their blocks before they fill any. So each time that large blocks turn out to have written that many
//! overdue stakes, their kind's probes are spread four times as thinly. One that is freed unwritten undoes that.
//!
//! Each arena has its own stakes, so while none are overdue no CPU writes what another reads. They have no lock: a
//! race loses a stake, or repeats a look.

mod probe;

use core::ops::Range;

use self::probe::{CELL, MOST_PROBES, Stake, mark, mark_if_resident, probes};
use crate::back::request::Kind;
use crate::back::tuning::MOST_UNWRITTEN;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::backed::Backed;
use crate::metadata::page_map::PageMap;
use crate::system::memory::{Os, SMALLEST_PAGE};
use crate::system::relaxed::Relaxed;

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

/// The open stakes of one kind of block in one arena. All zeroes is none.
#[repr(C, align(64))]
pub struct Row {
    /// A bit for each slot that is in use.
    open: Relaxed<u64>,
    /// The same for those that were open when the row was last found full.
    overdue: Relaxed<u64>,
    /// The slot after the one that was last looked at alone.
    hand: Relaxed<u32>,
    /// How many overdue stakes have been written in the end, since one was not. The size of a cell follows from it.
    written_late: Relaxed<u32>,
    /// How many blocks of this kind `realloc` has moved, which wraps.
    moves: Relaxed<u32>,
    slots: [Relaxed<u64>; Self::SLOTS as usize],
}

impl Row {
    /// A row that is not full has room for the stakes of any one block.
    const SLOTS: u32 = MOST_UNWRITTEN + MOST_PROBES as u32;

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
        self.overdue.set(self.overdue.get() & !closed);
    }

    /// Whether new blocks of this kind must get clean pages.
    #[inline]
    pub fn is_full(&self, os: &impl Os, map: &PageMap) -> bool {
        self.has_too_many() && self.stays_full(os, map)
    }

    /// Looks at one stake while too many are overdue, and otherwise at all.
    #[cold]
    #[inline(never)]
    fn stays_full(&self, os: &impl Os, map: &PageMap) -> bool {
        self.close_where(|_, stake| !stake.is_held(map));
        if self.overdue.get().count_ones() >= MOST_UNWRITTEN
            && let Some((slot, stake)) =
                self.stakes().find(|&(slot, _)| slot >= self.hand.get()).or(self.stakes().next())
        {
            self.hand.set(slot + 1);
            if stake.is_unwritten(os) {
                return true;
            }
        }
        if self.has_too_many() {
            self.close_where(|_, stake| !stake.is_unwritten(os));
        }
        if self.has_too_many() {
            self.overdue.set(self.open.get());
        }
        self.has_too_many()
    }

    /// Notes that a large block is about to be freed.
    #[inline]
    pub fn note_freed(&self, os: &impl Os, block: usize) {
        if self.overdue.get() != 0 {
            self.close_overdue(os, block);
        }
    }

    #[cold]
    #[inline(never)]
    fn close_overdue(&self, os: &impl Os, block: usize) {
        self.close_where(|slot, stake| {
            let is_over = stake.block() == block && self.overdue.get() >> slot & 1 == 1;
            if is_over {
                let count =
                    if stake.is_unwritten(os) { 0 } else { self.written_late.get().saturating_add(1) };
                self.written_late.set(count);
            }
            is_over
        });
    }

    /// The addresses that one probe stands for now: at most 1 GiB.
    #[inline]
    fn cell(&self) -> usize {
        CELL << (2 * (self.written_late.get() / MOST_UNWRITTEN).min(5))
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
    /// is aligned to a cache line.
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
        // Copies of one short block's old data could fill the heap, and a fixed probe would miss it each time.
        if self.moves.get() != 0 && !is_zero && part.len() < 2 * CELL {
            for probe in probes(block, part.clone(), self.cell(), self.moves.get()) {
                // SAFETY: as the caller promises, and the probe lies in that part.
                unsafe {
                    if os.load(probe) != 0 {
                        mark(os, probe);
                        self.add(Stake::new(block, probe, false));
                    }
                }
            }
        }
        for probe in probes(block, part, self.cell(), 0) {
            let page = probe - probe % SMALLEST_PAGE;
            let goes_by_bits = matches!(holding, Holding::OldData | Holding::Zeroes);
            if goes_by_bits && Backed(map).bytes(page..page + SMALLEST_PAGE) == 0 {
                continue;
            }
            // SAFETY: as the caller promises, and the probe lies in that part.
            if is_zero || unsafe { mark_if_resident(os, block, probe) } {
                self.add(Stake::new(block, probe, is_zero));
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
                self.slots[slot as usize].set(stake.zeroed().0);
            }
        }
    }

    fn follow(&self, os: &impl Os, part: &Range<usize>, to: usize) {
        for (slot, stake) in
            self.stakes().filter(|(_, stake)| stake.block() == part.start && stake.probe() < part.end)
        {
            if let Some(moved) = Stake::new(to, to + (stake.probe() - part.start), false)
                && moved.is_unwritten(os)
            {
                self.slots[slot as usize].set(moved.0);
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

    /// Has the unwritten stakes in the first `part` of a block follow it `to` where it has been moved. Its old data
    /// is resident there too. A block that has grown has stakes in several rows.
    pub fn follow(&self, os: &impl Os, arena: ArenaId, part: Range<usize>, to: usize) {
        self.0[arena.index() % self.0.len()].iter().for_each(|row| row.follow(os, &part, to));
        // C knows only the usable size, which may have passed a power of two.
        for size in [part.len(), part.len() - part.len() / 8] {
            let moves = &self.row(arena, Kind::of(size, false)).moves;
            moves.set(moves.get().wrapping_add(1));
        }
    }

    /// The number of one of these rows.
    #[inline]
    pub fn number(&self, row: &Row) -> usize {
        (core::ptr::from_ref(row).addr() - self.0.as_ptr().addr()) / size_of::<Row>()
    }

    #[inline]
    pub fn numbered(&self, number: usize) -> &Row {
        let rows = self.0.as_flattened();
        &rows[number.min(rows.len() - 1)]
    }

    #[inline]
    pub fn row(&self, arena: ArenaId, kind: Kind) -> &Row {
        &self.0[arena.index() % self.0.len()][kind.index()]
    }
}
