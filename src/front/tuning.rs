//! The front end's tuning constants.

use core::time::Duration;

// Both kinds of cache.

/// A class's largest capacity. With more bytes, a thread that frees a queue of one size parks it in its cache
/// while other CPUs grow the heap. The count is what a capacity's 16 bits can double to.
pub const CLASS_BYTES: usize = 1 << 20;
pub const MOST_CLASS_OBJECTS: usize = 1 << 15;
/// After so many bytes of objects of up to 16 KiB are freed in a row, the caches return them to their spans.
/// Otherwise the next structure is built in shuffled order, which costs 2 to 3%, and jobs of changing sizes leave
/// objects that pin their spans, which doubles the peak.
pub const LARGE_DROP: usize = 2 << 20;

// Per-CPU caches.

/// What every slab may hold.
pub const OWN_BUDGET: usize = 3 << 19;
/// Slabs that keep missing are granted more, from a shared pool of this plus one in [`HEAP_PER_POOL`] of the heap.
/// Without the pool, replacing blocks of 1 to 256 KiB takes five times as long; with only its fixed part, three.
pub const SMALLEST_POOL: usize = 4 << 20;
pub const HEAP_PER_POOL: usize = 4;
/// Each miss that the budget cannot answer lets its class steal this many bytes. If each miss stole all that it
/// wanted, large classes would take capacity back and forth, and miss twice as often.
pub const CREDIT_PER_MISS: usize = 2 << 10;

// Per-thread caches.

/// What all threads share, unless the program says otherwise.
pub const DEFAULT_THREADS_BUDGET: usize = 32 << 20;
/// What a thread may hold however many threads there are.
pub const SMALLEST_THREAD_BUDGET: usize = 128 << 10;
/// A thread that can get no more budget refills a list with at most one part in so many of it. With whole batches
/// its classes crowd each other out, and 256 threads take the central lists' locks twice as often.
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
