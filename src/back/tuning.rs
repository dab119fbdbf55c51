//! The back end's tuning constants.

use core::time::Duration;

use crate::metadata::pages::Pages;

// Address space.

/// The heap grows by a quarter of its size, and by at most this.
pub const LARGEST_GROWTH: Pages = Pages::within(1 << 30);
/// A block this long gets a mapping of its own. Copying a shorter one takes a few milliseconds.
pub const OWN_MAPPING_FROM: Pages = Pages::within(32 << 20);

// Giving memory back.

/// The bound is one and a half times the peak use, plus this. So much may also lie free without a
/// reason before a call releases it, which spares small heaps every fault.
pub const SLACK: Pages = Pages::within(8 << 20);
/// The ceiling starts one in so many above the peak use, which is about what best fit wastes.
pub const PEAK_PER_USUAL_WASTE: usize = 8;
/// It rises by one page for so many that it forces out.
pub const FORCED_PER_LEEWAY: usize = 4;
/// What one call of the program's releases beyond the size of its own block: about a millisecond's work if
/// the pages are small ones.
pub const RELEASE_PER_CALL: Pages = Pages::within(2 << 20);
/// Free pages are left in their huge pages up to one in this many of the pages in use.
pub const IN_USE_PER_SCATTERED_FREE: usize = 16;
/// Where frees release, a fall this many times larger than what demand came back for is a spike, not the
/// rhythm that was learnt.
pub const SPIKE_PER_KEPT: usize = 4;

// Huge pages.

/// A heap smaller than this would mostly waste a huge page.
pub const SMALLEST_HEAP_FOR_HUGE_PAGES: Pages = Pages::within(4 << 20);
/// About what faulting in a huge page's worth of small ones costs.
pub const FAIR_FAULT: Duration = Duration::from_millis(1);
/// The time that faults may take beyond a fair one, in all, before huge pages are paused.
pub const FAULT_TIME_TO_PAUSE: Duration = Duration::from_millis(6);
/// How many times larger the heap must be to end a pause, unless time ends it first.
pub const GROWTH_TO_RESUME: usize = 8;
/// The most huge pages that blocks may hold on a guess that has not been seen to be right.
pub const MOST_GUESSED: Pages = Pages::within(32 << 20);
/// The dense blocks of a size that it takes to outweigh one that got huge pages and left them empty.
pub const DENSE_BLOCKS_PER_MISTAKE: i8 = 4;
/// From this length a block may be mostly untouched, which is worth a look before clearing or copying it.
pub const SPARSE_FROM: Pages = Pages::within(256 << 10);

// Locks.

/// A lock that has not changed hands for this long is held by a thread that is starved of CPU time.
/// It is several times the scheduler's slice, so that ordinary preemption does not count.
pub const STARVED_AFTER: Duration = Duration::from_millis(20);
/// The most mappings made to get round a starved thread, a sixteenth of the kernel's usual limit.
pub const MOST_FALLBACKS: usize = 4096;
