//! What the middle layer holds, for the statistics. Each part is read under its own lock, at its own moment.

use core::ops::Add;

use super::Middle;
use super::arena::Arena;
use super::per_arena::Mapped;
use crate::metadata::granules::{BYTES_PER_WORD, Word};
use crate::metadata::size_class::SizeClass;
use crate::system::lock::LockCounts;
use crate::system::memory::Os;

/// One class's share.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassUsage {
    pub spans: usize,
    /// Free objects in those spans, and their pages that have gone back to the kernel.
    pub central_objects: usize,
    pub returned_bytes: usize,
    /// Objects that are out of mixed spans.
    pub lent_objects: usize,
    pub transfer_objects: usize,
    pub central_locks: LockCounts,
    pub transfer_locks: LockCounts,
}

impl Add for ClassUsage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            spans: self.spans + other.spans,
            central_objects: self.central_objects + other.central_objects,
            returned_bytes: self.returned_bytes + other.returned_bytes,
            lent_objects: self.lent_objects + other.lent_objects,
            transfer_objects: self.transfer_objects + other.transfer_objects,
            central_locks: self.central_locks + other.central_locks,
            transfer_locks: self.transfer_locks + other.transfer_locks,
        }
    }
}

/// The mixed spans: `bytes >= free_bytes >= returned_bytes`.
#[derive(Clone, Copy, Debug, Default)]
pub struct MixedUsage {
    pub bytes: usize,
    pub free_bytes: usize,
    pub returned_bytes: usize,
    pub locks: LockCounts,
}

impl MixedUsage {
    pub fn metadata_bytes(&self) -> usize {
        self.bytes / BYTES_PER_WORD * size_of::<Word>()
    }
}

impl Add for MixedUsage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            free_bytes: self.free_bytes + other.free_bytes,
            returned_bytes: self.returned_bytes + other.returned_bytes,
            locks: self.locks + other.locks,
        }
    }
}

impl<O: Os> Middle<O> {
    pub fn usage(&self, class: SizeClass) -> ClassUsage {
        self.arenas().fold(ClassUsage::default(), |sum, (_, arena)| {
            let (list, (transfer_objects, transfer_locks)) =
                (&arena.central[class].0, arena.transfer.usage(class));
            let lent_objects =
                if arena.surpluses.has_mixed() { arena.mixed.lock_uncounted().objects[class] } else { 0 };
            let spans = list.lock_uncounted();
            sum + ClassUsage {
                spans: spans.count as usize,
                central_objects: spans.free_objects,
                returned_bytes: spans.hollows.returned(),
                lent_objects,
                transfer_objects,
                central_locks: list.raw().counts(),
                transfer_locks,
            }
        })
    }

    pub fn mixed_usage(&self) -> MixedUsage {
        self.arenas().fold(MixedUsage::default(), |sum, (_, arena)| {
            let (mixed, locks) = (arena.mixed.lock_uncounted(), arena.mixed.raw().counts());
            sum + MixedUsage {
                bytes: mixed.bytes,
                free_bytes: mixed.free_bytes,
                returned_bytes: mixed.hollows.returned(),
                locks,
            }
        })
    }

    /// The free pages in all supplies.
    pub fn supplied_bytes(&self) -> usize {
        self.arenas().map(|(_, arena)| arena.supply.pages().bytes()).sum()
    }

    pub fn metadata_bytes(&self) -> usize {
        self.arenas().map(|(_, arena)| Arena::BYTES + arena.transfer.array_bytes()).sum()
    }
}
