//! The middle layer's tuning constants.

use core::time::Duration;

use crate::metadata::pages::Pages;

// Leases.

/// A process may have 1.25 arenas for each busy CPU. With fewer, threads that sometimes wait evict each other.
pub const ARENAS_PER_FOUR_CPUS: u128 = 5;
/// The process's CPU time is read at most this often, since the kernel visits every thread for it.
pub const LOAD_INTERVAL: Duration = Duration::from_millis(50);
/// Another arena is made when each is lost more often than this. A loss costs a fence of about 4 µs, so without
/// this, threads that use little CPU time could spend over 2% of it on fences.
pub const TIME_PER_EVICTION: Duration = Duration::from_micros(200);
/// So many evictions may come at once before that rate counts. Otherwise one wake-up of a pool would add arenas.
pub const EVICTION_BURST: u32 = 16;
/// Another is also made while so many fences are under way. Threads that queue for a fence sleep, so without this
/// 64 busy CPUs look idle and go on sharing two arenas.
pub const FENCES_IN_A_QUEUE: usize = 2;

// Transfer caches and central free lists.

/// The most that one class keeps in one transfer cache: the bytes bound the memory, and the objects the array.
pub const TRANSFER_BYTES: usize = 256 << 10;
pub const MOST_TRANSFER_OBJECTS: usize = 2048;
/// A list offers its objects to other arenas from this many free bytes, until a quarter is left. So many also
/// make a surplus. With less, CPUs would share cache lines and spans would be mixed for little memory.
pub const BYTES_TO_OFFER: usize = 256 << 10;
/// A list's first span spaces out objects up to this size. Without it workers' states share cache lines, which
/// costs tokio a sixth of its speed.
pub const LARGEST_SPACED: usize = 512;

// Stranded memory.

/// One loan mixes at most so many spans, and gives up after so many that had no room. Without these bounds one
/// allocation could mix or search the whole heap.
pub const SPANS_MIXED_PER_LOAN: usize = 4;
pub const MISSES_PER_LOAN: usize = 64;
/// So many spans stand for their set, in whether it has hollows or can lend. All would be too many under a lock.
pub const SPANS_SAMPLED: usize = 8;

// Supplies.

/// The longest run that a supply serves. Touching more costs far more than the page heap's lock does.
pub const LONGEST_SUPPLIED: Pages = Pages::within(4 << 20);
/// After a miss, a supply sends up to this many requests, divided by the number of arenas, to a better fit in the
/// page heap. Without it 64 busy arenas take that lock for every other block, where they otherwise almost never do.
pub const BETTER_FITS_PER_MISS: usize = 128;
/// The most that one visit to the page heap fetches ahead, and the least that one gives back. With no fetching
/// ahead, building a large tree takes that lock ten times as often.
pub const PAGES_PER_VISIT: Pages = Pages::within(512 << 10);
/// A miss compares so many other supplies. Taking from the first would cut up the long runs that others need.
pub const SUPPLIES_COMPARED: usize = 4;
