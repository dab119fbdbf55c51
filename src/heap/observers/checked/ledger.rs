//! Every live block, by its address.

use core::alloc::Layout;

use crate::system::lock::{Lock, RawLock};
use crate::system::lock_order::rank;
use crate::table::Table;
use crate::table::Zeroable;

/// A prime, so that blocks at any regular spacing use them all.
const SHARDS: usize = 31;

/// What is known of a live block.
#[derive(Clone, Copy)]
pub struct Entry {
    /// The bytes that the heap set aside.
    pub held: usize,
    size: usize,
    /// Zero for a block that was allocated without a layout, as C's are.
    align: usize,
}

// SAFETY: integers only.
unsafe impl Zeroable for Entry {}

impl Entry {
    pub fn layout(&self) -> Option<Layout> {
        Layout::from_size_align(self.size, self.align).ok()
    }

    pub fn set_layout(&mut self, layout: Layout) {
        (self.size, self.align) = (layout.size(), layout.align());
    }
}

/// No thread holds two of its locks at once.
pub struct Ledger([Lock<Table<Entry>>; SHARDS]);

rank!(Table<Entry>, Observer);

impl Ledger {
    pub const fn new() -> Self {
        Self([const { Lock::new(Table::new()) }; SHARDS])
    }

    fn shard(&self, address: usize) -> &Lock<Table<Entry>> {
        &self.0[address % SHARDS]
    }

    /// `None` if memory has run out.
    pub fn add(&self, address: usize, held: usize) -> Option<()> {
        self.shard(address).lock().insert(address, Entry { held, size: 0, align: 0 })
    }

    pub fn remove(&self, address: usize) -> Option<Entry> {
        self.shard(address).lock().remove(address)
    }

    /// Runs `work`, which must not allocate, on a live block's entry.
    pub fn with<T>(&self, address: usize, work: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.shard(address).lock().get_mut(address).map(work)
    }

    /// Whether `address` lies in any live block. This reads the whole ledger.
    pub fn covers(&self, address: usize) -> bool {
        let holds = |(start, entry): (usize, &Entry)| address.wrapping_sub(start) < entry.held;
        self.0.iter().any(|shard| shard.lock().iter().any(holds))
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.0.iter().for_each(|shard| visit(shard.raw()));
    }
}
