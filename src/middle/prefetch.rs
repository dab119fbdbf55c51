//! Prefetching for a batch of objects that is going back to its spans.

use super::span_set::span_of;
use crate::metadata::batch::Object;
use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::SizeClass;
use crate::system::arch::prefetch_for_later;

const CACHE_LINE: usize = 64;
/// Fewer objects than this may be neighbours by chance, and have too few misses to overlap.
const SHORTEST_BATCH: usize = 16;

/// Neighbours, in the order that they were freed, show a program that is dropping a large structure. It reads its
/// blocks too irregularly for the processor to follow, so this fetches the batch after next. For scattered
/// objects it fetches their spans' records, so that those misses overlap and come before the lock.
#[inline]
pub fn before_return(map: &PageMap, class: SizeClass, objects: &[Object]) {
    let ([first, .., last], SHORTEST_BATCH..) = (objects, objects.len()) else { return };
    let bytes = objects.len() * class.size();
    let travelled = last.addr().get().wrapping_sub(first.addr().get()) as isize;
    if travelled.unsigned_abs() >= 2 * bytes {
        objects.iter().for_each(|&object| span_of(map, object).prefetch());
    } else if travelled.unsigned_abs() >= bytes / 2 {
        for distance in (bytes..2 * bytes).step_by(class.size().max(CACHE_LINE)) {
            prefetch_for_later(last.as_ptr().wrapping_offset(travelled.signum() * distance as isize));
        }
    }
}
