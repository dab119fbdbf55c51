//! The middle layer's tuning constants.

use core::time::Duration;

use crate::metadata::pages::Pages;

// Leases.

/// Allow 1.25 arenas per busy CPU. The quarter covers threads that wait now and then.
pub const ARENAS_PER_FOUR_CPUS: u128 = 5;
/// The process's CPU time is read at most this often, since that visits every thread. A load counts
/// once two readings in a row have shown it.
pub const LOAD_INTERVAL: Duration = Duration::from_millis(50);
/// Another arena is made when threads lose theirs more often than this, for each arena. Each loss
/// costs a fence of about 4 µs, so they take at most 2% of an arena's time.
pub const TIME_PER_EVICTION: Duration = Duration::from_micros(200);
/// So many evictions may come at once before that rate counts.
pub const EVICTION_BURST: u32 = 16;
/// Another is also made while so many fences are under way. Many kernels run one at a time, and the
/// threads that queue for theirs sleep, which hides the need from both the CPU time and that rate.
pub const FENCES_IN_A_QUEUE: usize = 2;

// Transfer caches.

/// The most that one class keeps in one arena: this many bytes, and this many objects.
pub const TRANSFER_BYTES: usize = 256 << 10;
pub const MOST_TRANSFER_OBJECTS: usize = 2048;
/// Larger objects are nearly whole spans, which a supply can use for any size.
pub const LARGEST_TRANSFERRED: usize = 17 << 10;

// Central free lists.

/// A list that its own arena uses offers its objects to others from this many bytes of them, until a
/// quarter is left. Sooner would mix the CPUs' objects in cache lines for little memory.
/// So many also make a surplus, which other classes may borrow.
pub const BYTES_TO_OFFER: usize = 256 << 10;
/// A list's first span is spaced for objects up to this size. Larger neighbours share little.
pub const LARGEST_SPACED: usize = 512;

// Stranded memory.

/// One loan mixes at most so many spans, and gives up after so many visits that found no room.
pub const SPANS_MIXED_PER_LOAN: usize = 4;
pub const MISSES_PER_LOAN: usize = 64;
/// The spans that stand for their set: in how much of its free memory is whole pages, and in whether it can lend.
pub const SPANS_SAMPLED: usize = 8;

// Supplies of pages.

/// The longest run that a supply serves, since touching so much costs far more than a shared lock.
pub const LONGEST_SUPPLIED: Pages = Pages::within(4 << 20);
/// After a miss, a supply takes its arena's share of so many better fits from the page heap. The load on that
/// lock so does not grow with the CPUs.
pub const BETTER_FITS_PER_MISS: usize = 128;
/// The most that one visit to the page heap fetches ahead, and the least that one gives back.
pub const PAGES_PER_VISIT: Pages = Pages::within(512 << 10);
/// A miss compares so many other supplies that could serve it. Taking the first leaves too few long runs for the bound.
pub const SUPPLIES_COMPARED: usize = 4;
/// A miss recalls pages only from a supply with one part in so many of the heap. Among many small ones, each
/// recall would cause another's miss.
pub const RECALLED_SHARE: usize = 16;
