//! Transfer caches: arrays of pointers through which batches pass from one cache to another
//! without their spans being touched.

use super::per_group::{self, PerGroup};
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{ArrayLayout, MAX_BATCH, PerClass, SizeClass};
use crate::system::cpus::CpuGroup;
use crate::system::lock::{Lock, LockCounts, RawLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

static ARRAYS: ArrayLayout = ArrayLayout::new(256 << 10, 2, 2048, 0);

/// One class in one shard. All zeroes is empty.
#[repr(align(64))]
struct Cache {
    /// Guards the array, and the writing of the fields below.
    lock: Lock<()>,
    length: Relaxed<usize>,
    longest: Relaxed<usize>,
}

/// The start of a mapping in which the arrays follow.
#[repr(transparent)]
struct Shard(PerClass<Cache>);

// SAFETY: all zeroes is an empty cache with a free lock, for each class.
unsafe impl per_group::Shard for Shard {
    const BYTES: usize = size_of::<Self>() + ARRAYS.bytes();
}

impl Shard {
    #[inline]
    fn array(&self, class: SizeClass) -> *mut Object {
        (core::ptr::from_ref(self).addr() + size_of::<Self>() + ARRAYS.offset(class)) as *mut Object
    }

    #[inline]
    fn take(&self, class: SizeClass, most: usize, batch: &mut Batch) {
        let cache = &self.0[class];
        if cache.length.get() > 0 {
            let _held = cache.lock.lock();
            let count = most.min(cache.length.get());
            let rest = cache.length.get() - count;
            // SAFETY: the array is filled up to its length, and its lock is held.
            batch.extend(unsafe { core::slice::from_raw_parts(self.array(class).add(rest), count) });
            cache.length.set(rest);
        }
    }

    #[inline]
    fn put(&self, class: SizeClass, objects: &[Object]) -> bool {
        let cache = &self.0[class];
        let fits = || cache.length.get() + objects.len() <= ARRAYS.capacity(class);
        if !fits() {
            return false;
        }
        let _held = cache.lock.lock();
        if !fits() {
            return false;
        }
        let length = cache.length.get();
        // SAFETY: the array has room, and its lock is held.
        unsafe { self.array(class).add(length).copy_from_nonoverlapping(objects.as_ptr(), objects.len()) };
        cache.length.set(length + objects.len());
        cache.longest.set(cache.longest.get().max(length + objects.len()));
        true
    }
}

/// A cache for each class and each group of CPUs.
pub struct TransferCaches {
    shards: PerGroup<Shard>,
}

impl TransferCaches {
    pub const fn new() -> Self {
        Self { shards: PerGroup::new() }
    }

    #[inline]
    pub fn take(&self, group: CpuGroup, class: SizeClass, most: usize, batch: &mut Batch) {
        if let Some(shard) = self.shards.get(group) {
            shard.take(class, most, batch);
        }
    }

    /// Takes all of the objects, or none.
    #[inline]
    pub fn put(&self, os: &impl Os, group: CpuGroup, class: SizeClass, objects: &[Object]) -> bool {
        self.shards.get_or_create(os, group).is_some_and(|shard| shard.put(class, objects))
    }

    /// Hands what a group's caches hold to `retire`, with no lock held, and says how many bytes.
    pub fn drain(&self, group: CpuGroup, mut retire: impl FnMut(SizeClass, &[Object])) -> usize {
        let Some(shard) = self.shards.get(group) else { return 0 };
        let mut bytes = 0;
        for class in SizeClass::all() {
            for _ in 0..shard.0[class].length.get().div_ceil(MAX_BATCH) {
                let mut batch = Batch::new();
                shard.take(class, MAX_BATCH, &mut batch);
                bytes += batch.len() * class.size();
                retire(class, &batch);
            }
        }
        bytes
    }

    /// The objects that a class has here, and the use of its locks.
    pub fn usage(&self, class: SizeClass) -> (usize, LockCounts) {
        self.shards.iter().map(|shard| &shard.0[class]).fold(Default::default(), |(objects, locks), cache| {
            (objects + cache.length.get(), locks + cache.lock.raw().counts())
        })
    }

    pub fn metadata_bytes(&self) -> usize {
        let touched = |shard: &Shard| shard.0.0.iter().map(|cache| cache.longest.get()).sum::<usize>();
        self.shards.iter().map(|shard| size_of::<Shard>() + touched(shard) * size_of::<Object>()).sum()
    }

    pub fn structure_lock(&self) -> &RawLock {
        self.shards.structure_lock()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.shards.iter().flat_map(|shard| &shard.0.0).for_each(|cache| visit(cache.lock.raw()));
    }
}
