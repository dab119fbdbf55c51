//! How much room a class should have in a cache, to judge by its misses. This is bookkeeping only.

use super::tuning::{CLASS_BYTES, LARGE_DROP, MOST_CLASS_OBJECTS};
use crate::metadata::batch::Object;
use crate::metadata::size_class::{PerClass, SizeClass, clamp, count_per_class};

/// It is never below [`stream_capacity`].
static LARGEST: PerClass<u16> =
    count_per_class!(|class| { clamp(CLASS_BYTES / class.size(), 2 * class.batch(), MOST_CLASS_OBJECTS) });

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

/// The capacity at which a class keeps only a few spans from emptying, to judge by how many a batch of its latest
/// frees lies in. Two count as one, since a sweep through memory crosses from each span to the next, and a
/// capacity that has fallen stays down.
pub fn capacity_while_falling(class: SizeClass, freed: &[Object]) -> usize {
    let (mut spans, mut recent) = (0, [0; 2]);
    for address in freed.iter().map(|object| object.addr().get()) {
        if recent.iter().all(|other| address.abs_diff(*other) >= class.span_pages().bytes()) {
            recent = [address, recent[0]];
            spans += 1;
        }
    }
    let is_sweep = spans <= 2 && spans < freed.len();
    (2 * freed.len() / if is_sweep { 1 } else { spans.max(1) }).max(1)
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
    /// Notes a miss, and gives the capacity that the class should have now: one batch at first, and then double.
    /// Misses in one direction are a stream, which stops at two batches. Only misses that alternate go further.
    #[inline]
    pub fn note(&mut self, class: SizeClass, capacity: usize, miss: Miss) -> usize {
        let turned = (*self == Self::RanEmpty) != (miss == Miss::Empty);
        if *self == Self::HeldDown && miss == Miss::Full && capacity > 0 {
            return capacity;
        }
        *self = if miss == Miss::Empty { Self::RanEmpty } else { Self::RanFull };
        let ceiling = if turned { largest_capacity(class) } else { stream_capacity(class) };
        (2 * capacity).max(class.batch()).min(ceiling).max(capacity)
    }
}

/// The bytes that a cache has had back since one of its classes last ran empty, as far as misses show. Classes above
/// 16 KiB do not count: a few of their objects would make a drop large. Zero is the starting state.
pub struct Dropped(pub usize);

impl Dropped {
    /// Notes a miss of a class with this capacity and this trend before it. True for the one that shows a large drop.
    #[inline]
    pub fn becomes_large(&mut self, class: SizeClass, capacity: usize, trend: Trend, miss: Miss) -> bool {
        let before = self.0;
        self.0 = match (miss, trend) {
            _ if !class.is_lent() => before,
            (Miss::Empty, _) => 0,
            (Miss::Full, Trend::RanEmpty) => before + capacity * class.size(),
            (Miss::Full, _) => before + batch_for(class, capacity) * class.size(),
        };
        (before..self.0).contains(&LARGE_DROP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_keeps_its_capacity_across_spans_and_scattered_frees_lose_it() {
        let class = crate::testing::class_of(128);
        let capacity = |span_of: fn(usize) -> usize| {
            let object =
                |index| Object::new((((1 + span_of(index)) << 20) + index * 128) as *mut u8).unwrap();
            capacity_while_falling(class, &(0..64).map(object).collect::<Vec<_>>())
        };
        assert_eq!([capacity(|_| 0), capacity(|index| index / 40), capacity(|index| index % 2)], [128; 3]);
        assert_eq!(capacity(|index| index), 2);
    }
}
