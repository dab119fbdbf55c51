//! The limits on the heap's size, and what its growth sets off.
//!
//! The hard limit counts every page that is in use or resident. The soft limit goes by real use: it
//! leaves out pages that the program holds and has not touched.

use super::caches;
use super::tuning::{HEAP_PER_STEP, SMALLEST_STEP};
use crate::back::keeper::{Keeper, Limits};
use crate::heap::instance::PAGE_HEAP;
use crate::metadata::pages::Pages;
use crate::system::cgroup;
use crate::system::lock::Lock;
use crate::system::own_status::anonymous_resident_bytes;
use crate::system::relaxed::Relaxed;

/// Only ever tried. A child that was forked while it was held keeps the limit that it has.
static CGROUP: Lock<cgroup::Group> = Lock::new(cgroup::Group::new());

/// The program has chosen the soft limit, and a copy of that limit. Written under the page heap's lock.
static SOFT_LIMIT_IS_SET: Relaxed<bool> = Relaxed::new(false);
static SOFT_LIMIT: Relaxed<Pages> = Relaxed::new(Limits::NONE);

/// The share of the control group's limit that is the hard limit, in percent, or zero.
pub static HARD_LIMIT_PERCENT: Relaxed<u8> = Relaxed::new(0);

/// The pages that were untouched at the last tick, and at both of the last two. A new block may be
/// about to be filled, so only the second figure counts. These, and the next, are hints.
static UNTOUCHED_AT_LAST_TICK: Relaxed<Pages> = Relaxed::new(Pages::ZERO);
static UNTOUCHED: Relaxed<Pages> = Relaxed::new(Pages::ZERO);

/// The heap's size when it last moved by a step.
static LAST_STEP: Relaxed<Pages> = Relaxed::new(Pages::ZERO);

/// The share of the tighter limit that is in use, read without a lock. Free pages do not count, since the
/// heap gives them up before it passes a limit.
pub fn pressure() -> f64 {
    let (held, hard_limit) = PAGE_HEAP.held_and_hard_limit();
    let share = |used: Pages, limit: Pages| match limit {
        Limits::NONE => 0.0,
        _ => used.0 as f64 / limit.max(Pages::ONE).0 as f64,
    };
    share(held, hard_limit).max(share(held.saturating_sub(UNTOUCHED.get()), SOFT_LIMIT.get()))
}

/// Whether the heap really uses more than its soft limit.
pub fn is_pressed() -> bool {
    PAGE_HEAP.backed().saturating_sub(UNTOUCHED.get()) > SOFT_LIMIT.get()
}

/// For a tick: how many of the heap's pages are untouched. The kernel is asked only if it matters.
pub(super) fn measure_untouched() -> Pages {
    let size = PAGE_HEAP.backed();
    let resident = (size > SOFT_LIMIT.get()).then(anonymous_resident_bytes).flatten();
    let untouched = resident.map_or(Pages::ZERO, |bytes| size.saturating_sub(Pages::holding(bytes)));
    UNTOUCHED.set(untouched.min(UNTOUCHED_AT_LAST_TICK.replace(untouched)));
    UNTOUCHED.get()
}

/// Makes the caches give way if the heap has grown by a step, or past its soft limit. No lock may be
/// held. A heap that stays above its limit so keeps the use of its caches.
#[inline(always)]
pub(super) fn heed_size() {
    let (size, last) = (PAGE_HEAP.backed(), LAST_STEP.get());
    let step = (last / HEAP_PER_STEP).max(SMALLEST_STEP);
    if size.0.abs_diff(last.0) >= step.0 || (last..size).contains(&SOFT_LIMIT.get()) {
        take_step(last, size);
    }
}

#[cold]
fn take_step(from: Pages, to: Pages) {
    // Before the work, so that other threads do not join in.
    LAST_STEP.set(to);
    if to < from {
        // What has gone may be the pages that were untouched.
        if UNTOUCHED.get() > Pages::ZERO {
            UNTOUCHED.set(UNTOUCHED.get().saturating_sub(from - to));
            PAGE_HEAP.set_untouched(UNTOUCHED.get());
        }
    } else if is_pressed() {
        caches::empty_all();
    } else {
        caches::shed_stale();
    }
}

fn set_soft_limit(limits: &mut Limits, soft: Pages) {
    limits.soft = soft;
    SOFT_LIMIT.set(soft);
}

/// Sets the limits that are given, in bytes.
pub fn set(soft: Option<usize>, hard: Option<usize>) {
    PAGE_HEAP.with_keeper(|Keeper { limits, .. }| {
        SOFT_LIMIT_IS_SET.set(SOFT_LIMIT_IS_SET.get() || soft.is_some());
        set_soft_limit(limits, soft.map_or(limits.soft, Pages::within));
        limits.hard = hard.map_or(limits.hard, Pages::within);
        hard.inspect(|_| HARD_LIMIT_PERCENT.set(0));
    });
}

/// Makes the soft limit `percent` of the control group's, unless the program has chosen one. A hard limit
/// that is a share follows too.
pub fn follow_cgroup(percent: u8) {
    let (follows_soft, follows_hard) = (|| !SOFT_LIMIT_IS_SET.get(), || HARD_LIMIT_PERCENT.get() != 0);
    let Some(mut group) = (follows_soft() || follows_hard()).then(|| CGROUP.try_lock()).flatten() else {
        return;
    };
    let limit = group.memory_limit();
    let share =
        |percent| limit.map_or(Limits::NONE, |bytes| Pages::within(bytes / 100 * usize::from(percent)));
    if follows_hard() || share(percent) != SOFT_LIMIT.get() {
        PAGE_HEAP.with_keeper(|Keeper { limits, .. }| {
            if follows_soft() {
                set_soft_limit(limits, share(percent));
            }
            if follows_hard() {
                limits.hard = share(HARD_LIMIT_PERCENT.get());
            }
        });
    }
}
