//! How one CPU shares its byte budget among the size classes. This is bookkeeping only.

use super::slab::ARRAYS;
use crate::front::Keep;
use crate::metadata::size_class::{PerClass, SizeClass};

/// Each miss that the budget leaves unanswered earns its class the right to steal this many bytes.
/// Capacity so flows to where there are the most misses for each byte.
const CREDIT_PER_MISS: usize = 2 << 10;
/// Stealing less than this is not worth the search.
const SMALLEST_THEFT: usize = 16 << 10;

/// The objects that a class gets room for at its first miss. Half are fetched: enough to spread.
#[inline]
pub fn first_capacity(class: SizeClass) -> usize {
    class.objects_in(8 << 10).max(16).min(class.batch())
}

/// Which way a class ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Miss {
    Empty = 0,
    Full,
}

#[derive(Clone, Copy)]
pub struct ClassState {
    pub misses: u64,
    pub steals: u32,
    pub capacity: u16,
    /// The largest capacity since the arrays were last released.
    pub largest: u16,
    credit: u16,
    last_miss: Miss,
    /// It missed since the last drain.
    warm: bool,
    /// It missed since a thief last passed it.
    spared: bool,
    /// It missed since stale classes were last looked for.
    fresh: bool,
}

/// `charged` is the sum of capacity times size over the classes. All zeroes is the starting state.
pub struct Capacities {
    charged: usize,
    /// Budget that this CPU has from the shared pool, beyond its own.
    pub borrowed: usize,
    /// The class that a thief looked at last.
    hand: SizeClass,
    pub classes: PerClass<ClassState>,
}

impl Capacities {
    #[inline]
    pub fn charged(&self) -> usize {
        self.charged
    }

    #[inline]
    pub fn of(&self, class: SizeClass) -> usize {
        self.classes[class].capacity.into()
    }

    #[inline]
    pub fn set(&mut self, class: SizeClass, capacity: usize) {
        self.charged = self.charged + capacity * class.size() - self.of(class) * class.size();
        let state = &mut self.classes[class];
        state.capacity = capacity as u16;
        state.largest = state.largest.max(state.capacity);
    }

    /// Notes a miss, and says how many more slots the class should get. Misses in one direction are
    /// a stream, which needs room for two batches. Misses in both are a swing that more would absorb.
    #[inline]
    pub fn note_miss(&mut self, class: SizeClass, miss: Miss) -> usize {
        let (capacity, state) = (self.of(class), &mut self.classes[class]);
        let turned = core::mem::replace(&mut state.last_miss, miss) != miss;
        state.misses += 1;
        (state.warm, state.spared, state.fresh) = (true, true, true);
        let ceiling = if turned { ARRAYS.capacity(class) } else { 2 * class.batch() };
        (2 * capacity).max(first_capacity(class)).min(ceiling).saturating_sub(capacity)
    }

    /// Notes that the budget kept a class `short` of bytes, and says how many it may steal now.
    pub fn note_shortage(&mut self, class: SizeClass, short: usize) -> usize {
        let state = &mut self.classes[class];
        state.credit = state.credit.saturating_add(1);
        let earned = usize::from(state.credit) * CREDIT_PER_MISS;
        if earned < class.size().max(SMALLEST_THEFT.min(short)) {
            return 0;
        }
        state.credit = 0;
        state.steals = state.steals.wrapping_add(1);
        earned.min(short)
    }

    /// The next class, other than the thief, that has capacity and has not missed since the hand
    /// last passed it.
    pub fn next_victim(&mut self, thief: SizeClass) -> Option<SizeClass> {
        SizeClass::all().find_map(|_| {
            self.hand = self.hand.next();
            let state = &mut self.classes[self.hand];
            (self.hand != thief && state.capacity > 0 && !core::mem::take(&mut state.spared))
                .then_some(self.hand)
        })
    }

    /// Which classes have not missed since the last call.
    pub fn take_stale(&mut self) -> PerClass<bool> {
        PerClass(self.classes.0.each_mut().map(|state| !core::mem::take(&mut state.fresh)))
    }

    /// Shrinks a class that has just been emptied. A class in use misses soon after every drain, so
    /// one that has not missed since the last is cold.
    pub fn decay(&mut self, class: SizeClass, keep: Keep) {
        let warm = core::mem::take(&mut self.classes[class].warm) && keep == Keep::WarmCapacity;
        self.set(class, if warm { self.of(class) - self.of(class) / 4 } else { 0 });
    }
}
