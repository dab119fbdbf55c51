//! Per-CPU caches: a slab for each arena, and what happens when a section misses.

mod capacity;
mod growth;
mod handover;
pub mod sections;
mod slab;
mod trim;

#[cfg(test)]
mod model;
#[cfg(all(test, loom))]
mod orderings;
#[cfg(test)]
mod tests;

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use self::slab::{SHORT_ARRAYS, Slab};
use super::trend::{Miss, batch_for, capacity_while_falling};
use super::{CacheUsage, Fetch, Spill, Taken, take_uncached};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::per_arena::PerArena;
use crate::metadata::size_class::SizeClass;
use crate::middle::leases::Lease;
use crate::middle::{Contents, ObjectSource};
use crate::system::local::{NO_SLAB, Seat};
use crate::system::lock::RawLock;
use crate::system::message::corrupt;
use crate::system::relaxed::Relaxed;

/// A slab for each arena, over a source of objects.
///
/// Methods take the calling thread's [`Seat`], which is used with these caches alone. The thread may
/// be on another CPU at any next instruction. Its sections then miss, and it goes past the slab.
pub struct PerCpuCaches<S: 'static> {
    source: &'static S,
    /// A bound that the program set on each slab's bytes, or `usize::MAX`. It rules out grants from the pool.
    fixed_budget: Relaxed<usize>,
    /// The sum of what the slabs have been granted from the pool.
    granted: AtomicUsize,
    /// The threads that have ever remembered a slab.
    users: AtomicUsize,
    /// Those of them that the latest fork's child does not have.
    left_behind: Relaxed<usize>,
    fences: AtomicU64,
    slabs: PerArena<Slab>,
}

impl<S: ObjectSource> PerCpuCaches<S> {
    pub const fn new(source: &'static S) -> Self {
        Self {
            source,
            fixed_budget: Relaxed::new(usize::MAX),
            granted: AtomicUsize::new(0),
            users: AtomicUsize::new(0),
            left_behind: Relaxed::new(0),
            fences: AtomicU64::new(0),
            slabs: PerArena::new(),
        }
    }

    /// Gets an object after a pop missed. `None` means that memory has run out.
    #[inline]
    pub fn refill(&self, seat: &Seat, lease: Lease, class: SizeClass, fetch: Fetch) -> Option<Taken> {
        let Some(slab) = self.attach(seat, lease) else {
            return take_uncached(self.source, lease.arena, class);
        };
        // The pop may have missed only because it was aborted, or the slab was not this CPU's yet.
        if let Some(object) = (slab.length(class) > 0).then(|| sections::pop(seat.view(), class)).flatten() {
            return Some((object, Contents::Unknown));
        }
        let capacity = self.adapt(seat, slab, lease.arena, class, Miss::Empty);
        let most = if fetch == Fetch::One { 1 } else { batch_for(class, capacity) };
        self.source.take(lease.arena, class, most, |batch, contents| {
            let object = batch.pop()?;
            // SAFETY: the batch's objects are of this class, and each goes to one place.
            unsafe {
                let rest = sections::push_batch(seat.view(), class, batch);
                if !rest.is_empty() {
                    self.source.put(class, rest);
                }
            }
            Some((object, contents))
        })
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// The caller gives up `object`, which is of this class, a real one.
    #[inline]
    pub unsafe fn overflow(&self, seat: &Seat, lease: Lease, class: SizeClass, object: Object, spill: Spill) {
        // SAFETY: as the caller promises. The batch's objects have left the slab.
        unsafe {
            let Some(slab) = self.attach(seat, lease) else { return self.source.put(class, &[object]) };
            if slab.has_on_top(class, object) {
                corrupt("double free", object.addr().get());
            }
            let push = || sections::push::<false>(seat.view(), class, object.as_ptr());
            if slab.length(class) < slab.capacity(class) && push() {
                return;
            }
            let capacity = self.adapt(seat, slab, lease.arena, class, Miss::Full);
            if push() {
                return;
            }
            let held_down = Batch::scoped(|batch| {
                sections::pop_batch(seat.view(), class, batch_for(class, capacity), batch);
                match spill {
                    Spill::Batch => self.source.put_from_slab(lease.arena, class, batch),
                    Spill::ToSpans => self.source.retire(class, batch),
                }
                (spill == Spill::ToSpans).then(|| capacity_while_falling(class, batch))
            });
            if let Some(capacity) = held_down {
                self.hold_down(seat, slab, class, capacity);
            }
            // It stays on top: it is the likeliest to be in the processor's cache, or to be freed again.
            if !push() {
                self.source.put(class, &[object]);
            }
        }
    }

    /// The bound that the program set on each slab's bytes, if it did.
    pub fn fixed_budget(&self) -> Option<usize> {
        Some(self.fixed_budget.get()).filter(|&bytes| bytes != usize::MAX)
    }

    /// Reports each class of each slab, with that slab's lock held.
    pub fn for_each_usage(&self, mut visit: impl FnMut(ArenaId, SizeClass, CacheUsage)) {
        for (arena, slab) in self.slabs.iter() {
            let ledger = slab.ledger.lock();
            for class in SizeClass::all() {
                let (state, objects) = (ledger.capacities.classes[class], slab.length(class));
                let (capacity, steals) = (state.capacity.into(), state.steals.into());
                visit(arena, class, CacheUsage { objects, capacity, misses: state.misses, steals });
            }
        }
    }

    pub fn has_slab(&self, arena: ArenaId) -> bool {
        self.slabs.get(arena).is_some()
    }

    /// How often the kernel has aborted a section.
    pub fn aborts(&self) -> u64 {
        self.slabs.iter().flat_map(|(_, slab)| slab.aborts()).chain(NO_SLAB.aborts()).sum()
    }

    /// How often a CPU has been fenced.
    pub fn fences(&self) -> u64 {
        self.fences.load(Ordering::Relaxed)
    }

    /// The slabs and the parts of their arrays that may have been touched.
    pub fn metadata_bytes(&self) -> usize {
        let slots = |slab: &Slab| -> usize {
            let ledger = slab.ledger.lock();
            let largest = |class| usize::from(ledger.capacities.classes[class].largest);
            let in_short_array = |class| largest(class).min(SHORT_ARRAYS.capacity(class));
            let in_long_array = |class| if ledger.long_arrays[class] == 0 { 0 } else { largest(class) };
            SizeClass::all().map(|class| in_short_array(class) + in_long_array(class)).sum()
        };
        self.slabs.iter().map(|(_, slab)| size_of::<Slab>() + slots(slab) * size_of::<Object>()).sum()
    }

    /// The lock that keeps the set of locks from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.slabs.structure_lock()
    }

    /// Visits the other locks. No thread holds two of them at once.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.slabs.iter().for_each(|(_, slab)| visit(slab.ledger.raw()));
    }
}
