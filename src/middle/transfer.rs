//! Transfer caches: arrays of pointers through which batches pass from one cache to another
//! without their spans being touched.

use core::sync::atomic::{AtomicPtr, Ordering};

use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{ArrayLayout, MAX_BATCH, PerClass, SizeClass};
use crate::system::cpus::CpuId;
use crate::system::lock::{Lock, LockCounts, RawLock};
use crate::system::memory::{OS_PAGE, Os};
use crate::system::relaxed::Relaxed;

/// Neighbouring ids mostly share a last-level cache, and on current EPYCs eight of them do.
const CPUS_PER_SHARD: usize = 8;
const SHARDS: usize = 32;

static ARRAYS: ArrayLayout = ArrayLayout::new(256 << 10, 2, 2048);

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

impl Shard {
    const BYTES: usize = size_of::<Self>() + ARRAYS.bytes();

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

/// A cache for each class and each group of CPUs. A group's memory is mapped on first use.
pub struct TransferCaches {
    shards: [AtomicPtr<Shard>; SHARDS],
    creation: Lock<()>,
}

impl TransferCaches {
    pub const fn new() -> Self {
        Self { shards: [const { AtomicPtr::new(core::ptr::null_mut()) }; _], creation: Lock::new(()) }
    }

    #[inline]
    fn slot(&self, cpu: CpuId) -> &AtomicPtr<Shard> {
        &self.shards[cpu.index() / CPUS_PER_SHARD % SHARDS]
    }

    fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter().filter_map(shard_in)
    }

    #[inline]
    pub fn take(&self, cpu: CpuId, class: SizeClass, most: usize, batch: &mut Batch) {
        if let Some(shard) = shard_in(self.slot(cpu)) {
            shard.take(class, most, batch);
        }
    }

    /// Takes all of the objects, or none.
    #[inline]
    pub fn put(&self, os: &impl Os, cpu: CpuId, class: SizeClass, objects: &[Object]) -> bool {
        let slot = self.slot(cpu);
        shard_in(slot).or_else(|| self.create(os, slot)).is_some_and(|shard| shard.put(class, objects))
    }

    #[cold]
    fn create<'a>(&self, os: &impl Os, slot: &'a AtomicPtr<Shard>) -> Option<&'a Shard> {
        // Only tried, so that a fork handler cannot add locks that the fork does not hold.
        let _held = self.creation.try_lock()?;
        if shard_in(slot).is_none() {
            slot.store(os.map_metadata(Shard::BYTES, OS_PAGE)? as *mut Shard, Ordering::Release);
        }
        shard_in(slot)
    }

    /// Hands what the caches hold to `retire`, with no lock held, and says how many bytes.
    pub fn drain(&self, mut retire: impl FnMut(SizeClass, &[Object])) -> usize {
        let mut bytes = 0;
        for (shard, class) in
            self.shards().flat_map(|shard| SizeClass::all().map(move |class| (shard, class)))
        {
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
        self.shards().map(|shard| &shard.0[class]).fold(Default::default(), |(objects, locks), cache| {
            (objects + cache.length.get(), locks + cache.lock.raw().counts())
        })
    }

    pub fn metadata_bytes(&self) -> usize {
        let touched = |shard: &Shard| shard.0.0.iter().map(|cache| cache.longest.get()).sum::<usize>();
        self.shards().map(|shard| size_of::<Shard>() + touched(shard) * size_of::<Object>()).sum()
    }

    pub fn structure_lock(&self) -> &RawLock {
        self.creation.raw()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.shards().flat_map(|shard| &shard.0.0).for_each(|cache| visit(cache.lock.raw()));
    }
}

#[inline]
fn shard_in(slot: &AtomicPtr<Shard>) -> Option<&Shard> {
    // SAFETY: a shard is valid when zeroed, and is never unmapped.
    unsafe { slot.load(Ordering::Acquire).as_ref() }
}
