//! The front end's tuning constants.

use core::time::Duration;

// Both kinds of cache.

/// A class's first capacity: this many bytes, but at least so many objects and at most a batch.
pub const FIRST_CAPACITY_BYTES: usize = 8 << 10;
pub const FEWEST_FIRST_OBJECTS: usize = 16;
/// A class's largest capacity: this many bytes, within these counts of objects. With more, a thread that
/// frees a queue of one size parks it in its cache while other CPUs grow the heap.
pub const CLASS_BYTES: usize = 1 << 20;
pub const FEWEST_CLASS_OBJECTS: usize = 32;
pub const MOST_CLASS_OBJECTS: usize = 1 << 15;

// Per-CPU caches.

/// What every slab may hold.
pub const OWN_BUDGET: usize = 3 << 19;
/// Slabs that keep missing borrow from a shared pool of this, plus one in [`HEAP_PER_POOL`] of the
/// heap. Their own budget holds only six objects of the largest class.
pub const SMALLEST_POOL: usize = 4 << 20;
pub const HEAP_PER_POOL: usize = 4;
pub const LARGEST_LOAN: usize = 64 << 20;
/// A slab borrows only while its refills fetch an object this often. A large object's trip to its span and back
/// takes about a tenth of this, so a slower program would gain little for the memory.
pub const HURRIED_PACE: Duration = Duration::from_micros(2);
/// A structure of this many bytes outgrows a core's own cache. Building the next one in address order
/// then saves more than the hits would.
pub const LARGE_DROP: usize = 2 << 20;
/// Each miss that the budget leaves unanswered earns its class the right to steal this many bytes.
/// Capacity so flows to where there are the most misses for each byte.
pub const CREDIT_PER_MISS: usize = 2 << 10;
/// Stealing less than this is not worth the search.
pub const SMALLEST_THEFT: usize = 16 << 10;

// Per-thread caches.

/// What all threads share, unless the program says otherwise.
pub const DEFAULT_THREADS_BUDGET: usize = 32 << 20;
/// What a thread may hold however many threads there are.
pub const SMALLEST_THREAD_BUDGET: usize = 128 << 10;
/// A thread that can get no more budget refills a list with at most this fraction of it. Whole batches
/// for a few classes would fill it, and each would have the others' objects collected.
pub const REFILLS_PER_TIGHT_BUDGET: usize = 128;
/// The threads that one which needs more budget tries to take it from.
pub const BUDGET_VICTIMS: usize = 8;
/// The records that each new thread, and each round of upkeep, checks for an owner that ended
/// unnoticed. More than one, so that such records go faster than they come.
pub const RECORDS_REAPED_AT_ONCE: usize = 2;
/// The records that a visit to all of them handles for one taking of the registry's lock.
pub const RECORDS_PER_HOLD: usize = 16;
/// How long one call of the program's goes on with such a visit.
pub const VISIT_PER_CALL: Duration = Duration::from_micros(200);
