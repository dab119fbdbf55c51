//! How much room a class should have in a cache, to judge by its misses. This is bookkeeping only.

use super::tuning::{
    CLASS_BYTES, FEWEST_CLASS_OBJECTS, FEWEST_FIRST_OBJECTS, FIRST_CAPACITY_BYTES, MOST_CLASS_OBJECTS,
};
use crate::metadata::batch::Object;
use crate::metadata::size_class::{PerClass, SizeClass, clamp, count_per_class};

static LARGEST: PerClass<u16> =
    count_per_class!(|class| { clamp(CLASS_BYTES / class.size(), FEWEST_CLASS_OBJECTS, MOST_CLASS_OBJECTS) });

/// The most objects that a class can ever have room for.
#[inline]
pub fn largest_capacity(class: SizeClass) -> usize {
    LARGEST[class].into()
}

/// The room that misses in one direction need.
#[inline]
pub fn stream_capacity(class: SizeClass) -> usize {
    2 * class.batch()
}

/// The objects that move at a miss of a class with room for `capacity`.
#[inline]
pub fn batch_for(class: SizeClass, capacity: usize) -> usize {
    (capacity / 2).clamp(1, class.batch())
}

/// The capacity at which a class keeps only a span or two from emptying, to judge by how scattered a
/// batch of its latest frees is.
pub fn capacity_while_falling(class: SizeClass, freed: &[Object]) -> usize {
    let apart =
        |pair: &&[Object]| pair[0].addr().get().abs_diff(pair[1].addr().get()) >= class.span_pages().bytes();
    (2 * freed.len() / (1 + freed.windows(2).filter(apart).count())).max(1)
}

/// Which way a class ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Empty,
    Full,
}

/// What a class did last. Zero is the starting state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Trend {
    RanEmpty = 0,
    RanFull,
    /// It was cut down in a falling heap, and frees alone do not make it grow.
    HeldDown,
}

impl Trend {
    /// Notes a miss, and gives the capacity that the class should have now. Misses in one direction are
    /// a stream, which needs room for two batches. Misses in both are a swing that more would absorb.
    #[inline]
    pub fn note(&mut self, class: SizeClass, capacity: usize, miss: Miss) -> usize {
        let ceiling;
        (*self, ceiling) = match (*self, miss) {
            (Self::HeldDown, Miss::Full) if capacity > 0 => (Self::HeldDown, 0),
            (Self::RanEmpty, Miss::Empty) => (Self::RanEmpty, stream_capacity(class)),
            (Self::RanEmpty, Miss::Full) => (Self::RanFull, largest_capacity(class)),
            (_, Miss::Full) => (Self::RanFull, stream_capacity(class)),
            (_, Miss::Empty) => (Self::RanEmpty, largest_capacity(class)),
        };
        let first = class.objects_in(FIRST_CAPACITY_BYTES).max(FEWEST_FIRST_OBJECTS).min(class.batch());
        (2 * capacity).max(first).min(ceiling).max(capacity)
    }
}
