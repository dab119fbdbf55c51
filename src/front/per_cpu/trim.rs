//! Taking objects and capacity away from slabs. What these methods give back, they count in bytes.

use core::sync::atomic::Ordering;

use super::PerCpuCaches;
use super::growth::long_array_bytes;
use super::handover::Reach;
use super::slab::{Closed, Ledger, Slab};
use crate::front::trend::{Trend, stream_capacity};
use crate::front::tuning::OWN_BUDGET;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::local::Seat;
use crate::system::memory::Os;

impl<S: ObjectSource> PerCpuCaches<S> {
    /// Lowers a class to at most `length` objects and `capacity` slots. The others go to their spans.
    pub(super) fn lower(
        &self,
        closed: &mut Closed,
        class: SizeClass,
        length: usize,
        capacity: usize,
    ) -> usize {
        let objects = closed.lower(class, length, capacity);
        // SAFETY: the objects have left the slab.
        unsafe { self.source.retire(class, objects) };
        objects.len() * class.size()
    }

    /// Gives back the part of a slab's grant that its classes do not use.
    fn repay(&self, ledger: &mut Ledger) {
        let capacities = &mut ledger.capacities;
        let repaid = capacities.granted.saturating_sub(capacities.charged().saturating_sub(OWN_BUDGET));
        capacities.granted -= repaid;
        self.granted.fetch_sub(repaid, Ordering::Relaxed);
    }

    /// Empties the classes that may hold old objects, since one such object pins a whole span. A class
    /// in use misses soon after that. So one that stays idle loses all its capacity, and the others a
    /// quarter.
    pub(super) fn give_up_stale(&self, closed: &mut Closed) -> usize {
        // The heap has shrunk, and the pool with it.
        let overdrawn =
            closed.ledger.capacities.granted > 0 && self.granted.load(Ordering::Relaxed) > self.pool();
        let mut bytes = 0;
        for class in SizeClass::all() {
            let state = &mut closed.ledger.capacities.classes[class];
            let (fresh, idleness, capacity) = (state.is_fresh(), state.age(), usize::from(state.capacity));
            if capacity > 0 && (overdrawn || !fresh) {
                bytes += self.lower(closed, class, 0, if idleness > 1 { 0 } else { capacity - capacity / 4 });
            }
        }
        self.repay(closed.ledger);
        bytes
    }

    /// Cuts a class down to `capacity` until it next runs empty, if that interrupts no other CPU.
    #[cold]
    pub(super) fn hold_down(&self, seat: &Seat, slab: &Slab, class: SizeClass, capacity: usize) {
        let Some(mut ledger) = (capacity < slab.capacity(class)).then(|| slab.ledger.try_lock()).flatten()
        else {
            return;
        };
        if let Some(mut closed) = self.close(seat, slab, &mut ledger, Reach::Here) {
            self.lower(&mut closed, class, 0, capacity);
            closed.ledger.capacities.classes[class].trend = Trend::HeldDown;
            self.repay(closed.ledger);
        }
    }

    /// After a large drop, empties the classes that have more room than a stream needs and takes that room away,
    /// if that interrupts no other CPU.
    #[cold]
    pub(super) fn cut_to_streams(&self, seat: &Seat, slab: &Slab, ledger: &mut Ledger) {
        let Some(mut closed) = self.close(seat, slab, ledger, Reach::Here) else { return };
        for class in SizeClass::all().take_while(|class| class.is_lent()) {
            if slab.capacity(class) > stream_capacity(class) {
                self.lower(&mut closed, class, 0, stream_capacity(class));
            }
        }
        self.repay(closed.ledger);
    }

    /// Empties the idle classes of an arena's slab if they hold much, and that interrupts no other CPU. A class is
    /// idle if it has not missed since it was last looked at.
    pub fn shed_idle_classes(&self, seat: &Seat, arena: ArenaId) -> usize {
        let Some(slab) = self.slabs.get(arena) else { return 0 };
        let Some(mut ledger) = slab.ledger.try_lock() else { return 0 };
        let mut in_use = 0u128;
        for class in SizeClass::all() {
            let state = &mut ledger.capacities.classes[class];
            if state.is_in_use() {
                state.age();
                in_use |= 1 << class.index();
            }
        }
        let idle = SizeClass::all().filter(|class| in_use & 1 << class.index() == 0);
        if idle.clone().map(|class| slab.length(class) * class.size()).sum::<usize>() <= OWN_BUDGET {
            return 0;
        }
        self.close(seat, slab, &mut ledger, Reach::Here).map_or(0, |mut closed| {
            let bytes = idle.map(|class| self.lower(&mut closed, class, 0, slab.capacity(class) / 2)).sum();
            self.repay(closed.ledger);
            bytes
        })
    }

    /// Takes everything from a slab, whose ledger is given, and leaves it without a name. If the fence
    /// has been forbidden since the start, nothing moves.
    fn empty_slab(&self, seat: &Seat, slab: &Slab, ledger: &mut Ledger) -> usize {
        let Some(mut closed) = self.close(seat, slab, ledger, Reach::Anywhere) else { return 0 };
        closed.hand_to(None);
        let mut bytes = 0;
        for class in SizeClass::all() {
            bytes += self.lower(&mut closed, class, 0, 0);
            if slab.array(class) != slab.short_array(class) {
                // SAFETY: the short array is the class's own, and the long one then holds nothing.
                unsafe {
                    closed.move_to(class, slab.short_array(class));
                    self.source.os().release(closed.ledger.long_arrays[class], long_array_bytes(class));
                }
                closed.ledger.capacities.classes[class].largest = 0;
            }
        }
        self.repay(closed.ledger);
        bytes
    }

    /// Empties the slabs that are `chosen`, from any CPU. Unless it `must`, it skips those in use.
    fn empty_where(&self, seat: &Seat, must: bool, chosen: impl Fn(ArenaId, &Ledger) -> bool) -> usize {
        let empty = |(arena, slab): (ArenaId, &Slab)| {
            let mut ledger = if must { slab.ledger.lock() } else { slab.ledger.try_lock()? };
            let holds_any = ledger.holder().is_some() || ledger.capacities.charged() > 0;
            (holds_any && chosen(arena, &ledger)).then(|| self.empty_slab(seat, slab, &mut ledger))
        };
        self.slabs.iter().filter_map(empty).sum()
    }

    pub fn empty(&self, seat: &Seat, arena: ArenaId) -> usize {
        self.slabs.get(arena).map_or(0, |slab| self.empty_slab(seat, slab, &mut slab.ledger.lock()))
    }

    pub fn empty_all(&self, seat: &Seat) -> usize {
        self.empty_where(seat, true, |_, _| true)
    }

    /// Makes the next use of an arena's slab miss, and interrupts no CPU.
    pub fn suspend(&self, arena: ArenaId) {
        if let Some((slab, mut ledger)) =
            self.slabs.get(arena).and_then(|slab| Some((slab, slab.ledger.try_lock()?)))
        {
            slab.suspend(&mut ledger);
        }
    }

    pub fn suspend_all(&self) {
        self.slabs.iter().for_each(|(arena, _)| self.suspend(arena));
    }

    /// Empties the slabs that have not been used since they were suspended.
    pub fn empty_suspended(&self, seat: &Seat) -> usize {
        self.empty_where(seat, false, |_, ledger| ledger.suspended)
    }

    /// Bounds the bytes that each slab holds, and empties those that may hold more.
    pub fn set_budget(&self, seat: &Seat, bytes: usize) {
        self.fixed_budget.set(bytes.min(usize::MAX - 1));
        self.empty_where(seat, true, |_, ledger| ledger.capacities.charged() > bytes);
    }
}
