//! Releasing the page heap's surplus. The layers below only note it, since this must hold no lock.

use core::time::Duration;

use super::caches;
use super::tuning::PURGE_PER_CALL;
use crate::heap::instance::{MIDDLE, PAGE_HEAP};
use crate::metadata::pages::Pages;
use crate::system::local::local;

/// Whether there was anything to release a moment ago.
#[inline(always)]
pub fn is_due() -> bool {
    PAGE_HEAP.has_surplus() || MIDDLE.has_due_hollows()
}

/// Releases what is due, for about as long as `budget` pages take. Says how many bytes lay inside spans.
#[cold]
#[inline(never)]
pub fn within(budget: Pages) -> usize {
    // A listener on libc's calls is allocating. The release that it hears of goes on afterwards.
    if local().is_in_libc.get() {
        return 0;
    }
    if PAGE_HEAP.is_falling() {
        MIDDLE.keep_nothing(caches::own_arena());
    }
    let has_free_runs = PAGE_HEAP.has_surplus();
    PAGE_HEAP.settle(budget, || MIDDLE.recall_supplies());
    #[cfg(feature = "profiling")]
    {
        use crate::heap::instance::{SAMPLED, SAMPLED_PAGES};
        if SAMPLED_PAGES.has_surplus() {
            SAMPLED_PAGES.settle(budget, || SAMPLED.recall_supplies());
        }
    }
    match budget {
        _ if !MIDDLE.has_due_hollows() => 0,
        Pages::MAX => MIDDLE.purge_due(Duration::MAX),
        _ if has_free_runs => 0,
        _ => MIDDLE.purge_due(PURGE_PER_CALL),
    }
}

/// The same for all that is due.
pub fn fully() -> usize {
    within(Pages::MAX)
}
