//! Giving a class that misses more capacity: from the budget, the shared pool, or other classes.

use core::sync::atomic::Ordering;

use super::PerCpuCaches;
use super::capacity::Capacities;
use super::handover::Reach;
use super::slab::{Ledger, SHORT_ARRAYS, Slab};
use crate::front::trend::{Miss, largest_capacity};
use crate::front::tuning::{HEAP_PER_POOL, OWN_BUDGET, SMALLEST_POOL};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::local::Seat;
use crate::system::memory::{LARGEST_PAGE, Os, SMALLEST_PAGE};

/// Where a long array starts in its mapping: after a few spare words, and in a cache set of its own.
fn long_array_offset(class: SizeClass) -> usize {
    const CACHE_LINE: usize = 64;
    CACHE_LINE * (1 + class.index() % (SMALLEST_PAGE / CACHE_LINE / 2))
}

/// The size of a long array's mapping.
pub(super) fn long_array_bytes(class: SizeClass) -> usize {
    (long_array_offset(class) + largest_capacity(class) * size_of::<Object>()).next_multiple_of(LARGEST_PAGE)
}

impl<S: ObjectSource> PerCpuCaches<S> {
    /// Adjusts a class's capacity to a miss, and gives it.
    #[inline]
    pub(super) fn adapt(
        &self,
        seat: &Seat,
        slab: &Slab,
        arena: ArenaId,
        class: SizeClass,
        miss: Miss,
    ) -> usize {
        // Never waited for: its holder may have been preempted on this very CPU.
        let Some(mut ledger) = slab.ledger.try_lock() else { return slab.capacity(class) };
        if ledger.capacities.shows_large_drop(class, miss) {
            self.cut_to_streams(seat, slab, &mut ledger);
            self.source.note_large_drop(arena);
        }
        let wanted = ledger.capacities.note_miss(class, miss);
        if wanted > 0 {
            self.grow(seat, slab, &mut ledger, class, wanted);
        }
        ledger.capacities.of(class)
    }

    /// The bytes that a slab may still give to its classes.
    fn room(&self, capacities: &Capacities) -> usize {
        let budget = self.fixed_budget().unwrap_or(OWN_BUDGET + capacities.granted);
        budget.saturating_sub(capacities.charged())
    }

    /// Gives a class up to `wanted` more slots. `ledger` is the slab's.
    #[inline(never)]
    fn grow(&self, seat: &Seat, slab: &Slab, ledger: &mut Ledger, class: SizeClass, wanted: usize) {
        let short = (wanted * class.size()).saturating_sub(self.room(&ledger.capacities));
        if short > 0 && !self.grant(&mut ledger.capacities, short) {
            let loot = ledger.capacities.note_shortage(class, short);
            if loot > 0 {
                self.steal(seat, slab, ledger, class, self.room(&ledger.capacities) + loot);
            }
        }
        let room = self.room(&ledger.capacities);
        if room < class.size() {
            return;
        }
        let mut capacity = ledger.capacities.of(class) + wanted.min(room / class.size());
        if capacity > SHORT_ARRAYS.capacity(class) && !self.lengthen_array(seat, slab, ledger, class) {
            capacity = SHORT_ARRAYS.capacity(class);
        }
        debug_assert!((slab.capacity(class)..=largest_capacity(class)).contains(&capacity));
        ledger.capacities.set(class, capacity);
        // SAFETY: the lock is held, the array is long enough, and the capacity has only risen.
        unsafe { slab.raise(class, capacity) };
    }

    /// Moves a class to its long array, if it is not there. False if that cannot be done just now.
    fn lengthen_array(&self, seat: &Seat, slab: &Slab, ledger: &mut Ledger, class: SizeClass) -> bool {
        if slab.array(class) != slab.short_array(class) {
            return true;
        }
        if ledger.long_arrays[class] == 0 {
            let os = self.source.os();
            ledger.long_arrays[class] = os.map_metadata(long_array_bytes(class), os.page_size()).unwrap_or(0);
        }
        let mapping = ledger.long_arrays[class];
        let closed = (mapping != 0).then(|| self.close(seat, slab, ledger, Reach::Here)).flatten();
        // SAFETY: the mapping is this class's for good, and has room before the array.
        closed
            .map(|mut closed| unsafe { closed.move_to(class, mapping + long_array_offset(class)) })
            .is_some()
    }

    /// What all slabs together may be granted.
    pub(super) fn pool(&self) -> usize {
        SMALLEST_POOL + self.source.heap_bytes() / HEAP_PER_POOL
    }

    /// Adds `bytes` from the pool to a slab's budget, if the pool has them.
    fn grant(&self, capacities: &mut Capacities, bytes: usize) -> bool {
        let pool = self.pool();
        let add = |granted| Some(granted + bytes).filter(|&sum| sum <= pool);
        let is_granted = self.fixed_budget().is_none()
            && self.granted.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok();
        if is_granted {
            capacities.granted += bytes;
        }
        is_granted
    }

    /// Takes up to half the capacity of one idle class after another, until there is `goal` bytes of room.
    fn steal(&self, seat: &Seat, slab: &Slab, ledger: &mut Ledger, thief: SizeClass, goal: usize) {
        let Some(mut closed) = self.close(seat, slab, ledger, Reach::Here) else { return };
        while let short @ 1.. = goal.saturating_sub(self.room(&closed.ledger.capacities))
            && let Some(victim) = closed.ledger.capacities.next_victim(thief)
        {
            let capacity = closed.ledger.capacities.of(victim);
            let slots = short.div_ceil(victim.size()).min(capacity.div_ceil(2));
            self.lower(&mut closed, victim, usize::MAX, capacity - slots);
        }
    }
}
