//! Prefetching for a program that is dropping a big structure.
//!
//! It visits its blocks in about the order they were allocated, but reads them too irregularly for
//! the processor to see that. A batch of neighbouring objects gives such a sweep away.

use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::system::arch::prefetch_for_later;

const CACHE_LINE: usize = 64;
/// Fewer objects than this may be neighbours by chance.
const SHORTEST_SWEEP: usize = 16;

/// If the objects, in the order they were freed, look like a sweep, fetches the batch after next.
#[inline]
pub fn prefetch_ahead(class: SizeClass, objects: &[Object]) {
    let [first, .., last] = objects else { return };
    let bytes = objects.len() * class.size();
    let travelled = last.addr().get().wrapping_sub(first.addr().get()) as isize;
    if objects.len() >= SHORTEST_SWEEP && (bytes / 2..2 * bytes).contains(&travelled.unsigned_abs()) {
        for distance in (bytes..2 * bytes).step_by(class.size().max(CACHE_LINE)) {
            let ahead = last.as_ptr().wrapping_offset(travelled.signum() * distance as isize);
            prefetch_for_later(ahead);
        }
    }
}
