//! Releasing the page heap's surplus. The layers below only note it, since this must hold no lock.

use super::caches;
use crate::heap::instance::{MIDDLE, PAGE_HEAP};
use crate::metadata::pages::Pages;
use crate::system::local::local;

/// Releases what is due, for about as long as `budget` pages take.
#[cold]
#[inline(never)]
pub fn within(budget: Pages) {
    // A listener on libc's calls is allocating. The release that it hears of goes on afterwards.
    if local().is_in_libc.get() {
        return;
    }
    if PAGE_HEAP.is_falling() {
        MIDDLE.keep_nothing(caches::own_arena());
    }
    PAGE_HEAP.settle(budget, || MIDDLE.recall_supplies());
    #[cfg(feature = "profiling")]
    {
        use crate::heap::instance::{SAMPLED, SAMPLED_PAGES};
        if SAMPLED_PAGES.has_surplus() {
            SAMPLED_PAGES.settle(budget, || SAMPLED.recall_supplies());
        }
    }
}

/// Releases all that is due.
pub fn fully() {
    within(Pages::MAX);
}
