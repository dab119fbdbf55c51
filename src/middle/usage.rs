//! What the middle layer holds, for the statistics. Each part is read under its own lock, at its own moment.

use super::Middle;
use super::span_set::SpanSet;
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

impl ClassUsage {
    pub fn of<'a, O: Os + 'static>(
        layers: impl IntoIterator<Item = &'a Middle<O>>,
        class: SizeClass,
    ) -> Self {
        let mut sum = Self::default();
        for (_, arena) in layers.into_iter().flat_map(|middle| middle.arenas.iter()) {
            let (objects, locks) = arena.transfer.usage(class);
            sum.transfer_objects += objects;
            sum.transfer_locks = sum.transfer_locks + locks;
            if arena.surpluses.has_mixed() {
                sum.lent_objects += arena.mixed.lock_uncounted().objects[class];
            }
            let list = arena.central[class].0.lock_uncounted();
            sum.spans += list.count as usize;
            sum.central_objects += list.free_bytes() / class.size();
            sum.returned_bytes += list.hollows.returned;
            sum.central_locks = sum.central_locks + arena.central[class].0.raw().counts();
        }
        sum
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
    pub fn of<'a, O: Os + 'static>(layers: impl IntoIterator<Item = &'a Middle<O>>) -> Self {
        let mut sum = Self::default();
        for (_, arena) in layers.into_iter().flat_map(|middle| middle.arenas.iter()) {
            let mixed = arena.mixed.lock_uncounted();
            sum.bytes += mixed.bytes;
            sum.free_bytes += mixed.free_bytes;
            sum.returned_bytes += mixed.hollows.returned;
            sum.locks = sum.locks + arena.mixed.raw().counts();
        }
        sum
    }

    pub fn metadata_bytes(&self) -> usize {
        self.bytes / BYTES_PER_WORD * size_of::<Word>()
    }
}
