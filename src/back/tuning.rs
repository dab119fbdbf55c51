//! The back end's tuning constants.

use core::time::Duration;

use crate::metadata::pages::Pages;

// Address space.

/// The heap grows by a quarter of its size, within these bounds. All of a step becomes resident in
/// a program that locks its memory, so the first ones are small.
pub const SMALLEST_GROWTH: Pages = Pages::HUGE;
pub const LARGEST_GROWTH: Pages = Pages::within(1 << 30);
/// A block this long gets a mapping of its own. Copying a shorter one takes a few milliseconds.
pub const OWN_MAPPING_FROM: Pages = Pages::within(32 << 20);

// Fragmentation.

/// A free run shorter than this may not hold the next span.
pub const SLIVER_BELOW: Pages = Pages::within(256 << 10);
/// Slivers are worth merging once they add up to this much, or [`SURPLUS_TO_ACT_ON`] is free. Every heap in
/// use has a few, and merging those only makes new ones.
pub const SLIVERS_TO_MERGE: Pages = Pages::within(1 << 20);

// Giving memory back.

/// Free pages are left in their huge pages up to one in this many of the pages in use.
pub const IN_USE_PER_SCATTERED_FREE: usize = 16;
/// Allocations and frees give pages back only once the surplus is this large. It is what a program
/// with no upkeep thread may still hold when it goes quiet, and spares small heaps every fault.
pub const SURPLUS_TO_ACT_ON: Pages = Pages::within(10 << 20);
/// The same for an allocation that the free pages could not serve, which would raise the peak.
pub const SURPLUS_TO_MAKE_WAY: Pages = Pages::within(2 << 20);
/// The faults that a low peak may cost in each tick of upkeep: a few percent of one CPU's time.
pub const REFETCHED_PER_TICK: Pages = Pages::within(32 << 20);
/// A fall this many times larger than what the heap keeps is a spike, not the rhythm that was
/// learnt. Learning that again costs little beside the spike's own faults.
pub const SPIKE_PER_KEPT: usize = 4;
/// A job that comes back finds part of its memory still in caches, which may hold a quarter of the heap.
/// That part is not fetched again, and only comes down when they go idle.
pub const FETCHED_PER_CACHED: usize = 3;
/// Above the soft limit the heap keeps at most one in this many of the limit's pages free.
pub const SOFT_LIMIT_PER_RESERVE: usize = 4;
/// The most that one system call releases: about a millisecond's work.
pub const LONGEST_RELEASE: Pages = Pages::within(8 << 20);

// Huge pages.

/// A heap smaller than this would mostly waste a huge page.
pub const SMALLEST_HEAP_FOR_HUGE_PAGES: Pages = Pages::within(4 << 20);
/// About what faulting in a huge page's worth of small ones costs.
pub const FAIR_FAULT: Duration = Duration::from_millis(1);
/// A fault counts as no slower than this, since the thread may have been preempted.
pub const SLOWEST_FAULT: Duration = Duration::from_millis(4);
/// The time that faults may take beyond a fair one, in all, before huge pages are paused.
pub const FAULT_TIME_TO_PAUSE: Duration = Duration::from_millis(6);
/// How many times larger the heap must be to end a pause, unless time ends it first.
pub const GROWTH_TO_RESUME: usize = 8;
/// A block is dense if this many of [`PROBES`] places in it hold data.
pub const PROBES_FOR_DENSE: usize = 5;
pub const PROBES: usize = 8;
/// The dense blocks of a size that it takes to outweigh one that got huge pages and left them empty.
pub const DENSE_BLOCKS_PER_MISTAKE: i8 = 4;
/// How many blocks of a size pass before the next look, by how many looks in a row found them sparse.
pub const UNWATCHED_AFTER_SPARSE: [u8; 7] = [0, 0, 0, 0, 3, 7, 15];
/// The kernel clears a zeroed block of this many pages, unless its last user had touched them all.
/// For a shorter one the system call costs more than it could save.
pub const KERNEL_CLEARS_FROM: Pages = Pages::within(256 << 10);

// Locks.

/// A lock that has not changed hands for this long is held by a thread that is starved of CPU time.
/// It is several times the scheduler's slice, so that ordinary preemption does not count.
pub const STARVED_AFTER: Duration = Duration::from_millis(20);
/// The most mappings made to get round a starved thread, a sixteenth of the kernel's usual limit.
pub const MOST_DETOURS: usize = 4096;
/// The spans that are taken back for one taking of the lock.
pub const SPANS_PER_HOLD: usize = 32;
