//! What a front end needs of the layers below it.

use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::SizeClass;
use crate::system::cpus::CpuId;
use crate::system::memory::Os;

/// What some free objects hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// They have never been written, so clearing them would only make them resident.
    Zero,
    Unknown,
}

/// A source of small objects.
pub trait ObjectSource: Sync {
    /// The kernel.
    type Os: Os;

    fn os(&self) -> &Self::Os;

    /// Hands `receive` a batch of up to `most` objects and at least one, from an arena that a lease gave.
    /// `None` means that memory has run out.
    fn take<T>(
        &self,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
        receive: impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T>;

    /// Takes back at most a batch of objects that another cache may soon want.
    ///
    /// # Safety
    /// They came from [`Self::take`] with this class, and the caller gives them up.
    unsafe fn put(&self, class: SizeClass, objects: &[Object]);

    /// The same for a batch that an arena's slab has no room for.
    ///
    /// # Safety
    /// As for [`Self::put`].
    unsafe fn put_from_slab(&self, _arena: ArenaId, class: SizeClass, objects: &[Object]) {
        // SAFETY: as the caller promises.
        unsafe { self.put(class, objects) }
    }

    /// Takes back any number of objects, straight to their spans.
    ///
    /// # Safety
    /// As for [`Self::put`].
    unsafe fn retire(&self, class: SizeClass, objects: &[Object]);

    /// Says that a user of this arena is dropping a large structure, whose objects should not wait on their way back.
    fn note_large_drop(&self, arena: ArenaId);

    /// The size of the heap, which bounds what caches may hold.
    fn heap_bytes(&self) -> usize;

    /// Says that an arena must stay with `cpu`, because the fence has been forbidden.
    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId);
}
