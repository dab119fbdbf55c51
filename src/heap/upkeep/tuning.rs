//! Upkeep's tuning constants. Each says what goes wrong without its rule.

use core::time::Duration;

use crate::metadata::pages::Pages;

/// How often upkeep has anything to do. Free pages that lie unneeded through a tick may go back. Sooner, a
/// steady program would fault. A tick that is this late may show a pause.
pub const TICK: Duration = Duration::from_millis(250);
/// How often the caches are suspended, and a period of the rule in the middle layer. One that is not
/// used in the first half of a round is idle. Above the soft limit a round is half as long. Without rounds, idle
/// CPUs and threads would keep their caches for good.
pub const ROUND: Duration = Duration::from_secs(1);

/// How long one call of the program's goes on releasing the pages inside spans. Otherwise one call would pay for
/// a whole eviction.
pub const PURGE_PER_CALL: Duration = Duration::from_micros(500);

/// The heap has moved by a step when its size has changed by this much, and by one in so many. Growth by a
/// step makes caches give way. Without that, what an earlier phase left in them adds about 5% to the peak, and a heap
/// passes its soft limit with full caches.
pub const SMALLEST_STEP: Pages = Pages::within(4 << 20);
pub const HEAP_PER_STEP: usize = 32;

/// The thread starts once the heap is this large, and ends once it is idle and smaller.
pub const LARGE_HEAP: Pages = Pages::within(16 << 20);
/// Ticks without a miss or any progress before the thread rests: two rounds and a release.
pub const TICKS_TO_REST: u32 = 10;
/// The longest that the process's exit waits for the thread to end.
pub const LONGEST_WAIT_AT_EXIT: Duration = Duration::from_millis(200);
