//! Per-CPU caches: what happens when a section misses, and how a CPU is drained.

mod capacity;
mod drain;
mod sections;
pub mod slab;

#[cfg(test)]
mod tests;

use core::sync::atomic::{AtomicUsize, Ordering};

use self::capacity::{Capacities, Miss, first_capacity};
use self::slab::{ARRAYS, Gate, Slab};
use super::CacheUsage;
use super::spread::spread;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::middle::ObjectSource;
use crate::system::cpus::CpuId;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::{OS_PAGE, Os};
use crate::system::relaxed::Relaxed;
use crate::system::rseq::Area;

/// What every CPU may hold.
pub const OWN_BUDGET: usize = 3 << 19;
/// CPUs that keep missing borrow from a shared pool of this plus a share of the heap.
const SMALLEST_POOL: usize = 4 << 20;
const POOL_SHARE: usize = 2;
const LARGEST_LOAN: usize = 64 << 20;

/// A slab for each CPU, over a source of objects.
///
/// Methods that take an area need the calling thread's own, or one that is not registered. The
/// thread may be on another CPU at any next instruction: a CPU id only picks whose capacity to
/// adjust, and objects go to whichever slab a section finds.
pub struct PerCpuCaches<S: 'static> {
    gate: Gate,
    source: &'static S,
    /// A bound that the program set on each CPU's bytes, or `usize::MAX`. It rules out borrowing.
    fixed_budget: Relaxed<usize>,
    /// The sum of what the CPUs have borrowed.
    lent: AtomicUsize,
    population: Lock<()>,
}

impl<S: ObjectSource> PerCpuCaches<S> {
    pub const fn new(source: &'static S) -> Self {
        let (fixed_budget, lent) = (Relaxed::new(usize::MAX), AtomicUsize::new(0));
        Self { gate: Gate::closed(), source, fixed_budget, lent, population: Lock::new(()) }
    }

    /// Reserves slabs for the CPUs below `bound`, once. None is touched until its CPU misses.
    pub fn start(&self, bound: usize) -> bool {
        let mapped = self.source.os().map_metadata(bound * size_of::<Slab>(), align_of::<Slab>());
        // SAFETY: slabs are valid when zeroed, and are never unmapped.
        mapped
            .inspect(|&at| self.gate.open(unsafe { core::slice::from_raw_parts(at as *const Slab, bound) }))
            .is_some()
    }

    #[inline(always)]
    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// Gets an object after a pop missed. `None` means that memory has run out.
    ///
    /// # Safety
    /// `area` is the calling thread's, or is not registered.
    #[inline]
    pub unsafe fn refill(&self, area: &Area, class: SizeClass) -> Option<Object> {
        let (cpu, mut batch) = (area.cpu(), Batch::new());
        // SAFETY: as the caller promises.
        let capacity = unsafe { self.adapt(area, cpu, class, Miss::Empty) };
        self.source.take(cpu, class, (capacity / 2).clamp(1, class.batch()), &mut batch);
        if capacity == first_capacity(class) {
            spread(class, &mut batch);
        }
        let object = batch.pop()?;
        // SAFETY: the batch's objects are of this class, and each goes to one place.
        unsafe {
            let rest = self.gate.push_batch(area, class, &batch);
            if !rest.is_empty() {
                self.source.put(class, rest);
            }
        }
        Some(object)
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// As for [`Self::refill`], and the caller gives up `object`, which is of this class.
    #[inline]
    pub unsafe fn overflow(&self, area: &Area, class: SizeClass, object: Object) {
        let (cpu, mut batch) = (area.cpu(), Batch::new());
        // SAFETY: as the caller promises. The batch's objects have left the slab.
        unsafe {
            let capacity = self.adapt(area, cpu, class, Miss::Full);
            if self.gate.push(area, class, object.as_ptr()) {
                return;
            }
            self.gate.pop_batch(area, class, (capacity / 2).clamp(1, class.batch()) - 1, &mut batch);
            batch.push(object);
            self.source.put(class, &batch);
        }
    }

    /// Adjusts a class's capacity to a miss, and gives it. Zero if the slab cannot be used now.
    ///
    /// # Safety
    /// As for [`Self::refill`].
    #[inline]
    unsafe fn adapt(&self, area: &Area, cpu: CpuId, class: SizeClass, miss: Miss) -> usize {
        let Some(slab) = self.gate.slab(cpu).filter(|slab| slab.is_populated() || self.populate(slab)) else {
            return 0;
        };
        // Never waited for: its holder is draining, or was preempted on this very CPU.
        let Some(mut capacities) = slab.capacities.try_lock() else { return slab.capacity(class) };
        let wanted = capacities.note_miss(class, miss);
        if wanted > 0 {
            // SAFETY: as the caller promises, and the lock is held.
            unsafe { self.grow(area, slab, &mut capacities, class, wanted) };
        }
        capacities.of(class)
    }

    #[cold]
    fn populate(&self, slab: &Slab) -> bool {
        // Only tried, so that a fork handler cannot add a lock that the fork does not hold.
        if let Some(_held) = self.population.try_lock()
            && !slab.is_populated()
            && let Some(arrays) = self.source.os().map_metadata(ARRAYS.bytes(), OS_PAGE)
        {
            // SAFETY: the mapping is new, and the population lock keeps others out.
            unsafe { slab.populate(arrays) };
        }
        slab.is_populated()
    }

    /// The bytes that a CPU may still give to its classes.
    fn room(&self, capacities: &Capacities) -> usize {
        let budget = self.fixed_budget().unwrap_or(OWN_BUDGET + capacities.borrowed);
        budget.saturating_sub(capacities.charged())
    }

    /// Gives a class up to `wanted` more slots: from the budget, the pool, or colder classes.
    ///
    /// # Safety
    /// As for [`Self::refill`], and `capacities` is the slab's.
    #[inline(never)]
    unsafe fn grow(
        &self,
        area: &Area,
        slab: &Slab,
        capacities: &mut Capacities,
        class: SizeClass,
        wanted: usize,
    ) {
        let bytes = wanted * class.size();
        let short = bytes.saturating_sub(self.room(capacities));
        if short > 0 && !self.borrow(capacities, short) {
            let goal = self.room(capacities) + capacities.note_shortage(class, short);
            // SAFETY: as the caller promises.
            while self.room(capacities) < goal && unsafe { self.steal(area, slab, capacities, class, goal) } {
            }
        }
        let room = self.room(capacities);
        if room >= class.size() {
            capacities.set(class, capacities.of(class) + wanted.min(room / class.size()));
            // SAFETY: the lock is held, and the capacity has only risen.
            unsafe { slab.open(class, capacities.of(class)) };
        }
    }

    fn borrow(&self, capacities: &mut Capacities, bytes: usize) -> bool {
        let pool = SMALLEST_POOL + self.source.heap_bytes() / POOL_SHARE;
        let lend = |lent| Some(lent + bytes).filter(|&lent| lent <= pool);
        let granted = self.fixed_budget().is_none()
            && capacities.borrowed + bytes <= LARGEST_LOAN
            && self.lent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, lend).is_ok();
        capacities.borrowed += if granted { bytes } else { 0 };
        granted
    }

    /// Takes up to half of one cold class's capacity, towards `goal` bytes of room. False if there
    /// is none, or the thread has left the slab's CPU.
    ///
    /// # Safety
    /// As for [`Self::grow`].
    unsafe fn steal(
        &self,
        area: &Area,
        slab: &Slab,
        capacities: &mut Capacities,
        thief: SizeClass,
        goal: usize,
    ) -> bool {
        let Some(victim) = capacities.next_victim(thief) else { return false };
        let capacity = capacities.of(victim);
        let slots =
            goal.saturating_sub(self.room(capacities)).div_ceil(victim.size()).min(capacity.div_ceil(2));
        let mut batch = Batch::new();
        // SAFETY: as the caller promises. The batch's objects have left the slab.
        let taken = unsafe {
            let in_the_way = (slab.length(victim) + slots).saturating_sub(capacity);
            self.gate.pop_batch(area, victim, in_the_way.min(MAX_BATCH), &mut batch);
            self.source.retire(victim, &batch);
            self.gate.shrink(area, slab, victim, slots)
        };
        capacities.set(victim, capacity - taken);
        taken > 0
    }

    /// The bound that the program set on each CPU's bytes, if it did.
    pub fn fixed_budget(&self) -> Option<usize> {
        Some(self.fixed_budget.get()).filter(|&bytes| bytes != usize::MAX)
    }

    /// The CPUs that have used their slabs.
    pub fn populated(&self) -> impl Iterator<Item = (CpuId, &'static Slab)> {
        (0..).map(CpuId).zip(self.gate.slabs()).filter(|(_, slab)| slab.is_populated())
    }

    /// Reports each class of each populated CPU, with that CPU's lock held.
    pub fn for_each_usage(&self, mut visit: impl FnMut(CpuId, SizeClass, CacheUsage)) {
        for (cpu, slab) in self.populated() {
            let capacities = slab.capacities.lock();
            for class in SizeClass::all() {
                let (state, objects) = (capacities.classes[class], slab.length(class));
                let (capacity, steals) = (state.capacity.into(), state.steals.into());
                visit(cpu, class, CacheUsage { objects, capacity, misses: state.misses, steals });
            }
        }
    }

    /// The slabs and the parts of their arrays that may have been touched.
    pub fn metadata_bytes(&self) -> usize {
        let arrays = |capacities: &Capacities| -> usize {
            capacities.classes.0.iter().map(|state| usize::from(state.largest) * size_of::<Object>()).sum()
        };
        self.populated().map(|(_, slab)| size_of::<Slab>() + arrays(&slab.capacities.lock())).sum()
    }

    /// The lock that keeps the set of locks from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.population.raw()
    }

    /// Visits the other locks. No thread holds two of them at once.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.populated().for_each(|(_, slab)| visit(slab.capacities.raw()));
    }
}
