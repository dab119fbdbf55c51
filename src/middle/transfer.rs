//! Transfer caches: arrays of pointers through which batches pass from one cache to another
//! without their spans being touched. Each keeps as many objects as demand comes back for.

use core::sync::atomic::{AtomicUsize, Ordering};

use super::tuning::{MOST_TRANSFER_OBJECTS, TRANSFER_BYTES};
use crate::metadata::batch::{Batch, Object, UPKEEP_BATCH};
use crate::metadata::demand::Demand;
use crate::metadata::size_class::{ArrayLayout, PerClass, SizeClass, clamp, count_per_class};
use crate::system::lock::{Lock, LockCounts, RawLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

static ARRAYS: ArrayLayout = ArrayLayout::new(count_per_class!(|class| clamp(
    TRANSFER_BYTES / class.size(),
    0,
    MOST_TRANSFER_OBJECTS
)));

/// One class. All zeroes is empty.
#[repr(align(64))]
struct Cache {
    /// Guards the array, and the writing of the fields below.
    demand: Lock<Demand>,
    length: Relaxed<u16>,
    longest: Relaxed<u16>,
    /// Whether a miss would raise what the cache keeps, and whether a put is sure to be refused. With these,
    /// a stream of allocations or of frees takes no lock here.
    may_learn: Relaxed<bool>,
    refuses: Relaxed<bool>,
    /// Whether it has ever been offered objects.
    is_used: Relaxed<bool>,
}

impl Cache {
    fn length(&self) -> usize {
        self.length.get().into()
    }

    #[inline]
    fn publish(&self, class: SizeClass, demand: &mut Demand, length: usize) {
        debug_assert!(length.max(demand.kept()) <= ARRAYS.capacity(class));
        demand.note_held(length);
        self.length.set(length as u16);
        self.longest.set(self.longest.get().max(length as u16));
        self.may_learn.set(demand.returned() > 0 && demand.kept() < ARRAYS.capacity(class));
        self.refuses.set(length >= demand.kept() && demand.returned() >= ARRAYS.capacity(class));
    }
}

/// One arena's caches. All zeroes is empty.
pub struct TransferCaches {
    /// The block of arrays, or zero until some class keeps objects.
    arrays: AtomicUsize,
    caches: PerClass<Cache>,
}

impl TransferCaches {
    #[inline]
    fn array(&self, class: SizeClass) -> *mut Object {
        (self.arrays.load(Ordering::Acquire) + ARRAYS.offset(class)) as *mut Object
    }

    #[cold]
    fn map_arrays(&self, os: &impl Os) -> bool {
        let Some(arrays) = os.map_metadata(ARRAYS.bytes(), os.page_size()) else { return false };
        if self.arrays.compare_exchange(0, arrays, Ordering::AcqRel, Ordering::Acquire).is_err() {
            // SAFETY: another thread's block won, so nobody saw this one.
            unsafe { os.unmap(arrays, ARRAYS.bytes()) };
        }
        true
    }

    /// Hands up to `most` objects to `receive`, unless there are none. The caller holds the lock.
    #[inline]
    fn pop(&self, class: SizeClass, demand: &mut Demand, most: usize, receive: impl FnOnce(&[Object])) {
        let cache = &self.caches[class];
        let count = most.min(cache.length());
        let rest = cache.length() - count;
        if count > 0 {
            // SAFETY: the array is filled up to its length, and `demand` shows that its lock is held.
            receive(unsafe { core::slice::from_raw_parts(self.array(class).add(rest), count) });
        }
        cache.publish(class, demand, rest);
    }

    /// Fills an empty batch with up to `most` objects. If it stays empty, the caller fetches them.
    #[inline]
    pub fn take(&self, class: SizeClass, most: usize, batch: &mut Batch) {
        let cache = &self.caches[class];
        if cache.length() > 0 || cache.may_learn.get() {
            let demand = &mut *cache.demand.lock();
            if cache.length() == 0 {
                demand.note_fetched(most, ARRAYS.capacity(class));
            }
            self.pop(class, demand, most, |objects| batch.extend(objects));
        }
    }

    /// Takes all of the objects, or none. The caller then returns them to their spans.
    #[inline]
    pub fn put(&self, os: &impl Os, class: SizeClass, objects: &[Object]) -> bool {
        let cache = &self.caches[class];
        if cache.refuses.get() {
            return false;
        }
        let demand = &mut *cache.demand.lock();
        cache.is_used.set(true);
        let length = cache.length();
        let fits = length + objects.len() <= demand.kept()
            && (self.arrays.load(Ordering::Acquire) != 0 || self.map_arrays(os));
        if fits {
            // SAFETY: what is kept never exceeds the array, and its lock is held.
            unsafe {
                self.array(class).add(length).copy_from_nonoverlapping(objects.as_ptr(), objects.len())
            };
        } else {
            demand.note_returned(objects.len());
        }
        cache.publish(class, demand, length + if fits { objects.len() } else { 0 });
        fits
    }

    /// Lets `revise` change what a class keeps, and hands `retire` the objects that it then has too
    /// many, with no lock held. Says how many bytes.
    pub fn trim(
        &self,
        class: SizeClass,
        revise: impl FnOnce(&mut Demand, usize),
        mut retire: impl FnMut(&[Object]),
    ) -> usize {
        let cache = &self.caches[class];
        if !cache.is_used.get() {
            return 0;
        }
        let mut demand = cache.demand.lock();
        revise(&mut demand, cache.length());
        let (mut bytes, mut slots) = (0, [Object::dangling(); UPKEEP_BATCH]);
        while let surplus @ 1.. = cache.length().saturating_sub(demand.kept()) {
            let step = &mut slots[..surplus.min(UPKEEP_BATCH)];
            self.pop(class, &mut demand, step.len(), |objects| step.copy_from_slice(objects));
            drop(demand);
            bytes += step.len() * class.size();
            retire(step);
            demand = cache.demand.lock();
        }
        cache.publish(class, &mut demand, cache.length());
        bytes
    }

    /// The objects that a class has here, and the use of its lock.
    pub fn usage(&self, class: SizeClass) -> (usize, LockCounts) {
        (self.caches[class].length(), self.caches[class].demand.raw().counts())
    }

    /// The parts of the arrays that have been touched.
    pub fn array_bytes(&self) -> usize {
        self.caches.0.iter().map(|cache| usize::from(cache.longest.get()) * size_of::<Object>()).sum()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.caches.0.iter().for_each(|cache| visit(cache.demand.raw()));
    }
}
