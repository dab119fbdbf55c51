//! How one slab shares its byte budget among the size classes. This is bookkeeping only.

use crate::front::trend::{Dropped, Miss, Trend};
use crate::front::tuning::CREDIT_PER_MISS;
use crate::metadata::size_class::{PerClass, SizeClass};

#[derive(Clone, Copy)]
pub struct ClassState {
    pub misses: u64,
    pub steals: u32,
    pub capacity: u16,
    /// The largest capacity since the long array was last released.
    pub largest: u16,
    credit: u16,
    pub trend: Trend,
    /// How often the class has been looked at for giving way since it last missed.
    idleness: u8,
}

impl ClassState {
    /// Whether the class has missed since it was last looked at.
    pub fn is_in_use(&self) -> bool {
        self.idleness == 0
    }

    /// Looks at the class, and says how often that has happened before since it missed.
    pub fn age(&mut self) -> u8 {
        let idleness = self.idleness;
        self.idleness = idleness.saturating_add(1);
        idleness
    }

    /// Whether all its objects came lately, since it has just run empty.
    pub fn is_fresh(&self) -> bool {
        self.is_in_use() && self.trend == Trend::RanEmpty
    }
}

/// `charged` is the sum of capacity times size over the classes. All zeroes is the starting state.
pub struct Capacities {
    charged: usize,
    /// Budget that this slab has from the shared pool, beyond its own.
    pub granted: usize,
    dropped: Dropped,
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

    /// Notes a miss, and says how many more slots the class should get.
    #[inline]
    pub fn note_miss(&mut self, class: SizeClass, miss: Miss) -> usize {
        let (capacity, state) = (self.of(class), &mut self.classes[class]);
        state.misses += 1;
        state.idleness = 0;
        state.trend.note(class, capacity, miss) - capacity
    }

    /// Whether a miss, which has not been noted yet, is the one that shows a large structure being dropped.
    #[inline]
    pub fn shows_large_drop(&mut self, class: SizeClass, miss: Miss) -> bool {
        self.dropped.becomes_large(class, self.of(class), self.classes[class].trend, miss)
    }

    /// Notes that the budget kept a class `short` of bytes, and says how many it may steal now.
    pub fn note_shortage(&mut self, class: SizeClass, short: usize) -> usize {
        let state = &mut self.classes[class];
        state.credit = state.credit.saturating_add(1);
        let earned = usize::from(state.credit) * CREDIT_PER_MISS;
        if earned < class.size() {
            return 0;
        }
        state.credit = 0;
        state.steals = state.steals.wrapping_add(1);
        earned.min(short)
    }

    /// The next class, other than the thief, that has capacity and is not in use.
    pub fn next_victim(&mut self, thief: SizeClass) -> Option<SizeClass> {
        SizeClass::all().find_map(|_| {
            self.hand = self.hand.next();
            let state = &mut self.classes[self.hand];
            (self.hand != thief && state.capacity > 0 && state.age() > 0).then_some(self.hand)
        })
    }
}
