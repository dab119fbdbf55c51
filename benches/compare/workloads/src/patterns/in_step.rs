//! Arrays that are walked in step, as columns, partitions and merges are. The allocator only places
//! them: where they start at equal offsets in their pages, they collide in the processor's cache.

use std::hint::black_box;

use crate::random::KIB;
use crate::timing::nanos_each;

/// Adds to each row of `count` arrays in turn. The time is per element.
pub fn walk(count: usize, kib: usize) -> f64 {
    /// The rows between two readings of the clock.
    const STEP: usize = 1_024;
    let rows = kib * KIB / size_of::<u64>();
    let mut arrays: Vec<_> = (0..count).map(|_| vec![1_u64; rows]).collect();
    let mut first = 0;
    nanos_each(|| {
        for row in first..first + STEP {
            black_box(&mut arrays).iter_mut().for_each(|array| array[row] += row as u64);
        }
        first = (first + STEP) % rows;
        STEP * count
    })
}
