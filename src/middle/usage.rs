//! What the middle layer holds, for the statistics. Each part is read under its own lock, at its own moment.

use core::ops::Add;

use super::arenas::Arena;
use super::span_set::{SetId, SpanSet};
use crate::metadata::granules::{BYTES_PER_WORD, Word};
use crate::metadata::size_class::SizeClass;
use crate::system::lock::LockCounts;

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

impl ClassUsage {
    pub(super) fn of(arena: &Arena, class: SizeClass) -> Self {
        let (transfer_objects, transfer_locks) = arena.transfer.usage(class);
        let has_mixed = arena.surpluses.iter().any(|set| set == SetId::Mixed);
        let lent_objects = if has_mixed { arena.mixed.lock_uncounted().objects[class] } else { 0 };
        let list = arena.central[class].0.lock_uncounted();
        Self {
            spans: list.count as usize,
            central_objects: list.free_bytes() / class.size(),
            returned_bytes: list.hollows.returned,
            lent_objects,
            transfer_objects,
            central_locks: arena.central[class].0.raw().counts(),
            transfer_locks,
        }
    }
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
    pub(super) fn of(arena: &Arena) -> Self {
        let (mixed, locks) = (arena.mixed.lock_uncounted(), arena.mixed.raw().counts());
        Self {
            bytes: mixed.bytes,
            free_bytes: mixed.free_bytes,
            returned_bytes: mixed.hollows.returned,
            locks,
        }
    }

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
