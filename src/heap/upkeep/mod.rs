//! Upkeep: applying the rule for giving memory back as time passes.
//!
//! Its ticks run at the end of allocations and frees that missed, so it needs no thread. A thread, or
//! a program that calls `upkeep()`, only runs them on time while the program is quiet.

pub mod caches;
pub mod limits;
pub mod schedule;
pub mod settle;
pub mod thread;
mod tuning;

use self::tuning::LARGE_HEAP;
use crate::back::tuning::RELEASE_PER_CALL;
use crate::heap::instance::PAGE_HEAP;
use crate::heap::threads;
use crate::metadata::pages::Pages;

/// Called at the end of every allocation that missed, with no lock held.
#[inline(always)]
pub(super) fn after_allocation(bytes: usize) {
    limits::heed_size();
    if !thread::note_allocation(bytes) {
        tick_if_due();
    }
    settle_after(bytes);
}

/// Called at the end of every free that missed, with no lock held.
#[inline(always)]
pub(super) fn after_free(bytes: usize) {
    if !thread::note_free() {
        tick_if_due();
    }
    settle_after(bytes);
}

#[inline(always)]
fn settle_after(bytes: usize) {
    if settle::is_due() {
        settle::within(RELEASE_PER_CALL + Pages::holding(bytes));
    }
}

/// The same for the heap of sampled blocks.
#[cfg(feature = "profiling")]
pub(super) fn settle_sampled() {
    if crate::heap::instance::SAMPLED_PAGES.has_surplus() {
        settle::within(RELEASE_PER_CALL);
    }
}

#[inline(always)]
fn tick_if_due() {
    if schedule::is_due() {
        // A program with one thread may have confined itself, and glibc's allocator opens no files.
        schedule::tick(threads::may_be_several() && PAGE_HEAP.backed() >= LARGE_HEAP);
    }
}
