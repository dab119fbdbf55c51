//! The back end's tuning constants. Each says what goes wrong without its rule.

use core::time::Duration;

use crate::metadata::pages::Pages;

// Address space.

/// The heap grows by a quarter of its size, and by at most this. Strict overcommit charges a whole step.
pub const LARGEST_GROWTH: Pages = Pages::within(1 << 30);
/// A block this long gets a mapping of its own. Otherwise `realloc` would copy it, for many milliseconds.
pub const OWN_MAPPING_FROM: Pages = Pages::within(32 << 20);
/// The most blocks with a mapping of their own, and the most fallback mappings: each an eighth of the kernel's
/// usual limit. At that limit nothing in the process could map any more.
pub const MOST_MAPPINGS: usize = 8192;

// Giving memory back.

/// The bound is one and a half times the peak use, plus this. So many idle pages may also gather before a call
/// releases them. Without it a small heap would fault at every turn.
pub const SLACK: Pages = Pages::within(8 << 20);
/// The ceiling starts one part in so many above the peak use, which is about what best fit wastes. With the bound
/// alone, each change of phase would add half to the peak.
pub const PEAK_PER_USUAL_WASTE: usize = 8;
/// Raise the ceiling by one page for so many pages released to meet it. Without that, a program that replaces
/// large blocks of many sizes never stops faulting.
pub const FORCED_OUT_PER_GAP: usize = 4;
/// Keep so many free pages for each one that had to be fetched again. A job that comes back finds part of its
/// memory in caches, and with one for one it would fault again once those have been emptied.
pub const KEPT_PER_FETCHED_AGAIN: usize = 2;
/// With no timer, kept pages beyond this are lazy. Otherwise a process that stops would hold them for good.
pub const KEPT_WITHOUT_TIMER: Pages = Pages::within(64 << 20);
/// What one call of the program's releases beyond the size of its own block: about a millisecond's work if
/// the pages are small ones. Otherwise one call would pay for a whole spike.
pub const RELEASE_PER_CALL: Pages = Pages::within(2 << 20);
/// Free pages are left in their huge pages up to one in this many of the pages in use. Otherwise a few free pages
/// would break all the huge ones.
pub const IN_USE_PER_SCATTERED_FREE: usize = 16;

// Resident pages that a block has not written.

/// From this size a block may be mostly unwritten. It is staked, and its pages are looked at before they are
/// cleared or copied.
pub const SPARSE_FROM: usize = 32 << 10;
/// Blocks of a kind get clean pages while so many of their stakes are unwritten. A stake stands for about 1 MiB.
/// Otherwise barely written blocks would soak up resident pages without end.
pub const MOST_UNWRITTEN: u32 = 8;

// Huge pages.

/// A heap smaller than this would mostly waste a huge page.
pub const SMALLEST_HEAP_FOR_HUGE_PAGES: Pages = Pages::within(4 << 20);
/// About what faulting in a huge page's worth of small ones costs.
pub const FAIR_FAULT: Duration = Duration::from_millis(1);
/// The time that faults may take beyond a fair one, in all, before huge pages are paused. Without a pause, growth
/// takes ten times as long where the kernel must compact memory, or a hypervisor fetch it.
pub const FAULT_TIME_TO_PAUSE: Duration = Duration::from_millis(6);

// Locks.

/// A lock that has not changed hands for this long is held by a thread that is starved of CPU time, and others
/// go round it. It is several times the scheduler's slice, so that ordinary preemption does not count.
pub const STARVED_AFTER: Duration = Duration::from_millis(20);
