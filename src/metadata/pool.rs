//! A pool of fixed-size records for the allocator's own use.
//!
//! Records live in aligned blocks of 64 *sheets* of 4 KiB, whose first says which slots are free. Nothing is
//! kept in a free slot, so a kernel page of them can go back to the kernel. Blocks are never unmapped. The
//! pool makes no system call: its owner maps and releases outside the lock.

use core::marker::PhantomData;
use core::ptr::NonNull;

use crate::system::memory::{Os, SMALLEST_PAGE};

const SHEET: usize = SMALLEST_PAGE;
const BLOCK_SHEETS: usize = 64;
const BLOCK_BYTES: usize = BLOCK_SHEETS * SHEET;

struct Header {
    next: Option<NonNull<Header>>,
    /// The next block that may have room, while `listed`.
    next_open: Option<NonNull<Header>>,
    listed: bool,
    /// Bit `s` is set when `free[s]` is not zero.
    sheets_with_room: u64,
    /// Bit `s` is set when sheet `s` may be resident.
    touched: u64,
    /// For each sheet, a bit for each free slot.
    free: [u64; BLOCK_SHEETS],
}

/// What a pool can hold.
pub trait Pooled: Sized + 'static {
    /// Moves the record into a slot. A type that is read through stale references must store each field
    /// atomically instead.
    ///
    /// # Safety
    /// The slot is the caller's, is aligned, and holds zeroes or an earlier record.
    #[inline]
    unsafe fn store(self, slot: *mut Self) {
        // SAFETY: as the caller promises.
        unsafe { slot.write(self) }
    }
}

/// Zeroed memory for [`Pool::add`].
pub struct Block(NonNull<Header>);

impl Block {
    pub fn map(os: &impl Os) -> Option<Self> {
        NonNull::new(os.map_metadata(BLOCK_BYTES, BLOCK_BYTES)? as *mut Header).map(Self)
    }
}

/// A block that is in a pool.
#[derive(Clone, Copy)]
pub struct BlockId(NonNull<Header>);

/// Pages without records, withheld from their pool until [`Pool::restore`].
pub struct IdlePages {
    block: NonNull<Header>,
    sheets: u64,
}

impl IdlePages {
    /// Gives their memory back to the kernel.
    pub fn release(&self, os: &impl Os) {
        let mut rest = self.sheets;
        while rest != 0 {
            let first = rest.trailing_zeros();
            let count = (rest >> first).trailing_ones();
            let start = self.block.addr().get() + first as usize * SHEET;
            // SAFETY: these sheets hold no record, and the pool hands out none from them.
            unsafe { os.release(start, count as usize * SHEET) };
            rest &= u64::MAX.unbounded_shl(first + count);
        }
    }
}

/// `spare` is the number of set bits in all `free` words.
pub struct Pool<T> {
    blocks: Option<NonNull<Header>>,
    open: Option<NonNull<Header>>,
    spare: usize,
    touched_sheets: usize,
    records: PhantomData<T>,
}

// SAFETY: the pool owns its blocks' headers.
unsafe impl<T> Send for Pool<T> {}

impl<T: Pooled> Pool<T> {
    const SLOT: usize = size_of::<T>().next_power_of_two();
    const SLOTS_PER_SHEET: usize = SHEET / Self::SLOT;
    const ALL_FREE: u64 = u64::MAX >> (64 - Self::SLOTS_PER_SHEET);

    pub const fn new() -> Self {
        Self { blocks: None, open: None, spare: 0, touched_sheets: 0, records: PhantomData }
    }

    /// The records that can be had without another block.
    pub fn spare(&self) -> usize {
        self.spare
    }

    /// The sheets that the pool keeps resident, in bytes.
    pub fn bytes(&self) -> usize {
        self.touched_sheets * SHEET
    }

    pub fn add(&mut self, Block(block): Block) {
        header(block).next = self.blocks.replace(block);
        self.touched_sheets += 1;
        self.restore(IdlePages { block, sheets: !1 });
    }

    /// Stores `record`; `None` if the pool needs another block.
    #[inline]
    pub fn insert(&mut self, record: T) -> Option<&'static T> {
        let mut block = self.open?;
        while header(block).sheets_with_room == 0 {
            header(block).listed = false;
            self.open = header(block).next_open;
            block = self.open?;
        }
        let header = header(block);
        let sheet = header.sheets_with_room.trailing_zeros() as usize;
        let slot = header.free[sheet].trailing_zeros() as usize;
        header.free[sheet] &= !(1 << slot);
        if header.free[sheet] == 0 {
            header.sheets_with_room &= !(1 << sheet);
        }
        self.touched_sheets += usize::from(header.touched & (1 << sheet) == 0);
        header.touched |= 1 << sheet;
        self.spare -= 1;
        let place = (block.addr().get() + sheet * SHEET + slot * Self::SLOT) as *mut T;
        // SAFETY: the slot was free, is aligned to its size, and stays mapped for good.
        unsafe {
            record.store(place);
            Some(&*place)
        }
    }

    /// Frees a record's slot.
    ///
    /// # Safety
    /// The record came from this pool, and nobody relies on its contents any more.
    #[inline]
    pub unsafe fn remove(&mut self, record: &'static T) {
        let address = core::ptr::from_ref(record).addr();
        // SAFETY: a block is aligned to its size, and is not at address zero.
        let block = unsafe { NonNull::new_unchecked((address & !(BLOCK_BYTES - 1)) as *mut Header) };
        let sheet = address % BLOCK_BYTES / SHEET;
        header(block).free[sheet] |= 1 << (address % SHEET / Self::SLOT);
        self.spare += 1;
        self.note_room(block, 1 << sheet);
    }

    #[inline]
    fn note_room(&mut self, block: NonNull<Header>, sheets: u64) {
        let header = header(block);
        header.sheets_with_room |= sheets;
        if !core::mem::replace(&mut header.listed, true) {
            header.next_open = self.open.replace(block);
        }
    }

    /// Where trimming starts.
    pub fn first_block(&self) -> Option<BlockId> {
        self.blocks.map(BlockId)
    }

    /// Withholds the resident kernel pages that hold no record in one of this pool's blocks.
    pub fn take_idle(&mut self, os: &impl Os, BlockId(block): BlockId) -> IdlePages {
        let (header, per_page) = (header(block), os.page_size() / SHEET);
        let pages = (0..BLOCK_SHEETS).step_by(per_page).map(|first| ((1u64 << per_page) - 1) << first);
        let is_idle = |&page: &u64| {
            header.touched & page != 0 && bits(page).all(|sheet| header.free[sheet] == Self::ALL_FREE)
        };
        let sheets = pages.filter(is_idle).fold(0, |sheets, page| sheets | page);
        bits(sheets).for_each(|sheet| header.free[sheet] = 0);
        header.sheets_with_room &= !sheets;
        self.touched_sheets -= (header.touched & sheets).count_ones() as usize;
        header.touched &= !sheets;
        self.spare -= sheets.count_ones() as usize * Self::SLOTS_PER_SHEET;
        IdlePages { block, sheets }
    }

    /// Takes the sheets back, and gives the next block to trim.
    pub fn restore(&mut self, IdlePages { block, sheets }: IdlePages) -> Option<BlockId> {
        bits(sheets).for_each(|sheet| header(block).free[sheet] = Self::ALL_FREE);
        self.spare += sheets.count_ones() as usize * Self::SLOTS_PER_SHEET;
        self.note_room(block, sheets);
        header(block).next.map(BlockId)
    }
}

#[inline(always)]
fn header<'a>(mut block: NonNull<Header>) -> &'a mut Header {
    // SAFETY: a header is valid when zeroed and stays mapped. Only `&mut self` methods of the pool
    // that owns it come here, and none keeps two references to one header.
    unsafe { block.as_mut() }
}

/// The positions of the set bits, lowest first.
fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let position = (word != 0).then_some(word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(position)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::fake_os::{FakeOs, page_sizes};

    impl Pooled for [usize; 8] {}

    proptest! {
        #![proptest_config(crate::testing::seeded(32))]

        #[test]
        fn records_keep_their_values_through_churn_and_trimming(
            steps in prop::collection::vec((0..3u8, 1..3000usize), 1..30),
            page_size in prop::sample::select(page_sizes()),
        ) {
            let os = FakeOs::with_page_size(page_size);
            let mut pool = Pool::<[usize; 8]>::new();
            let mut live = Vec::new();
            let trim = |pool: &mut Pool<_>| {
                let mut next = pool.first_block();
                while let Some(idle) = next.map(|block| pool.take_idle(&os, block)) {
                    idle.release(&os);
                    next = pool.restore(idle);
                }
            };
            for (step, (kind, count)) in steps.into_iter().enumerate() {
                match kind {
                    0 => for value in (0..count).map(|index| step << 20 | index) {
                        if pool.spare() == 0 {
                            prop_assert!(pool.insert([0; 8]).is_none());
                            pool.add(Block::map(&os).unwrap());
                        }
                        live.push((pool.insert([value; 8]).unwrap(), value));
                    },
                    1 => for index in 0..count.min(live.len()) {
                        let (record, _) = live.swap_remove(index * count % live.len());
                        // SAFETY: the record is this pool's and is forgotten.
                        unsafe { pool.remove(record) };
                    },
                    _ => trim(&mut pool),
                }
                prop_assert!(live.iter().all(|(record, value)| **record == [*value; 8]));
                prop_assert!(pool.bytes() >= live.len() * 64);
            }
            // SAFETY: as above.
            live.into_iter().for_each(|(record, _)| unsafe { pool.remove(record) });
            trim(&mut pool);
            // Only the headers' pages stay.
            let blocks = pool.spare() / ((BLOCK_SHEETS - 1) * 64);
            prop_assert_eq!(pool.spare() % ((BLOCK_SHEETS - 1) * 64), 0);
            prop_assert!((blocks * SHEET..=blocks * page_size).contains(&pool.bytes()));
        }
    }
}
