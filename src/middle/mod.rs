//! The middle layer: free objects that belong to no CPU and no thread.
//!
//! Batches pass between front-end caches through a transfer cache, and come from and go to spans
//! through the class's central free list. Each group of CPUs has its own of both. Objects go back to
//! the group that cut their span, so that neighbours in memory stay with one CPU.

mod central;
mod partial_spans;
mod per_group;
pub mod run_cache;
mod span_cache;
mod sweep;
mod transfer;

#[cfg(test)]
mod tests;

use self::central::{CentralLists, span_of};
use self::transfer::TransferCaches;
use crate::back::page_heap::PageHeap;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::system::cpus::{CpuGroup, CpuId};
use crate::system::lock::{LockCounts, RawLock};
use crate::system::memory::Os;

/// What a front end needs of the layers below.
pub trait ObjectSource: Sync {
    /// The kernel.
    type Os: Os;

    fn os(&self) -> &Self::Os;

    /// Fills an empty batch with up to `most` objects, for use on `cpu`. It stays empty only when
    /// memory has run out.
    fn take(&self, cpu: CpuId, class: SizeClass, most: usize, batch: &mut Batch);

    /// Takes back at most a batch of objects that another cache may soon want.
    ///
    /// # Safety
    /// They came from [`Self::take`] with this class, and the caller gives them up.
    unsafe fn put(&self, class: SizeClass, objects: &[Object]);

    /// Takes back any number of objects, straight to their spans.
    ///
    /// # Safety
    /// As for [`Self::put`].
    unsafe fn retire(&self, class: SizeClass, objects: &[Object]);

    /// The size of the heap, which bounds what caches may hold.
    fn heap_bytes(&self) -> usize;
}

/// One class's share of the middle layer.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassUsage {
    pub spans: usize,
    /// Free objects in those spans.
    pub central_objects: usize,
    pub transfer_objects: usize,
    pub central_locks: LockCounts,
    pub transfer_locks: LockCounts,
}

/// The transfer caches and central free lists of every class, over a page heap.
pub struct Middle<O: 'static> {
    pages: &'static PageHeap<O>,
    transfer: TransferCaches,
    central: CentralLists,
}

impl<O: Os> Middle<O> {
    pub const fn new(pages: &'static PageHeap<O>) -> Self {
        Self { pages, transfer: TransferCaches::new(), central: CentralLists::new() }
    }

    /// Sends the objects in the transfer caches back to their spans, and the empty spans to the page
    /// heap. Says how many bytes.
    pub fn drain(&self) -> usize {
        let transferred: usize = CpuGroup::all().map(|group| self.drain_transfer(group)).sum();
        CpuGroup::all().for_each(|group| self.central.note_disuse(group, 1));
        transferred + self.central.empty_spans.drain(self.pages)
    }

    /// The same for one group.
    pub fn drain_group(&self, group: CpuGroup) -> usize {
        self.drain_transfer(group) + self.central.empty_spans.drain_group(self.pages, group)
    }

    /// The same for a group that is about to idle, whose free objects others may then take.
    pub fn park(&self, group: CpuGroup) -> usize {
        self.central.note_disuse(group, u8::MAX);
        self.drain_group(group)
    }

    fn drain_transfer(&self, group: CpuGroup) -> usize {
        // SAFETY: the caches held objects of that class, and no longer do.
        self.transfer.drain(group, |class, objects| unsafe { self.retire(class, objects) })
    }

    pub fn usage(&self, class: SizeClass) -> ClassUsage {
        let (spans, central_objects, central_locks) = self.central.usage(class);
        let (transfer_objects, transfer_locks) = self.transfer.usage(class);
        ClassUsage { spans, central_objects, transfer_objects, central_locks, transfer_locks }
    }

    pub fn empty_span_bytes(&self) -> usize {
        self.central.empty_spans.bytes()
    }

    pub fn metadata_bytes(&self) -> usize {
        self.transfer.metadata_bytes() + self.central.metadata_bytes()
    }

    /// The locks that keep the set of locks from changing.
    pub fn structure_locks(&self) -> [&RawLock; 2] {
        [self.transfer.structure_lock(), self.central.structure_lock()]
    }

    /// Visits the other locks. No thread holds two of them at once.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.transfer.for_each_lock(visit);
        self.central.for_each_lock(visit);
    }
}

impl<O: Os> ObjectSource for Middle<O> {
    type Os = O;

    fn os(&self) -> &O {
        self.pages.os()
    }

    #[inline]
    fn take(&self, cpu: CpuId, class: SizeClass, most: usize, batch: &mut Batch) {
        self.transfer.take(cpu.group(), class, most, batch);
        if batch.is_empty() {
            self.central.take(self.pages, cpu.group(), class, most, batch);
        }
    }

    #[inline]
    unsafe fn put(&self, class: SizeClass, objects: &[Object]) {
        // A batch mostly has one origin, and the central list sorts out one that does not.
        let Some(origin) = objects.last().map(|&last| span_of(self.pages, last).group()) else { return };
        if !self.transfer.put(self.pages.os(), origin, class, objects) {
            sweep::prefetch_ahead(class, objects);
            // SAFETY: as the caller promises.
            unsafe { self.central.put(self.pages, class, objects) };
        }
    }

    unsafe fn retire(&self, class: SizeClass, objects: &[Object]) {
        // A batch at a time, so that others get the lock in between.
        for objects in objects.chunks(MAX_BATCH) {
            // SAFETY: as the caller promises.
            unsafe { self.central.put(self.pages, class, objects) };
        }
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.pages.backed().bytes()
    }
}
