//! The profiles that a growing heap writes: at each new peak, and near the control group's limit.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed as Unordered;

use super::usage::GroupUsage;
use crate::heap::instance::{START_LOCK, decided};
use crate::heap::profiling::files::{self, Occasion};
use crate::system::first_time::FirstTime;
use crate::system::stack::on_large_stack;

/// A process is near its group's limit from this share of it on. That is above the default soft limit,
/// so free memory has gone back by then, and it leaves room for the kernel's part of the charge.
const NEAR_PERCENT: usize = 85;
/// Below this share in resident memory, a heap that is near the limit is mostly untouched blocks.
const TOUCHED_PERCENT: usize = 70;
/// The group is looked at again once the heap has grown by this fraction of its size or of the limit.
const STEPS_PER_LOOK: usize = 32;
const LEAST_STEP_BYTES: usize = 1 << 20;

/// The first miss finds this, and sets both marks.
const UNSET: usize = 0;
const NEVER: usize = usize::MAX;

/// The heap size at which `RSEQ_ALLOC_PROFILE_GROWTH` asks for the next profile.
static NEXT_PEAK: AtomicUsize = AtomicUsize::new(UNSET);
/// The heap size at which the control group is looked at next.
static NEXT_LOOK: AtomicUsize = AtomicUsize::new(UNSET);

#[inline(always)]
pub fn note_size(heap_bytes: usize) {
    if heap_bytes >= NEXT_PEAK.load(Unordered).min(NEXT_LOOK.load(Unordered)) {
        pass_mark(heap_bytes);
    }
}

#[cold]
#[inline(never)]
fn pass_mark(heap_bytes: usize) {
    let Some(settings) = decided().map(|started| &started.settings) else { return };
    if !files::is_open() {
        NEXT_PEAK.store(NEVER, Unordered);
        return NEXT_LOOK.store(NEVER, Unordered);
    }
    // A fork holds the start-up lock, and a thread that is writing cannot go on until it is over.
    if files::is_writing_here() || START_LOCK.try_lock().is_none() {
        return;
    }
    let growth = settings.profile_growth_bytes.unwrap_or(NEVER);
    _ = NEXT_PEAK.compare_exchange(UNSET, growth, Unordered, Unordered);
    _ = NEXT_LOOK.compare_exchange(UNSET, LEAST_STEP_BYTES, Unordered, Unordered);
    if heap_bytes >= NEXT_LOOK.load(Unordered) {
        look_at_group(heap_bytes);
    }
    // The mark moves first, so that other threads go on while this one writes.
    let next = |mark| (heap_bytes >= mark).then(|| heap_bytes.saturating_add(growth));
    if NEXT_PEAK.fetch_update(Unordered, Unordered, next).is_ok() {
        files::write(Occasion::Routine);
    }
}

/// The mark moves last, so that near the limit every thread that misses waits here for the profile.
fn look_at_group(heap_bytes: usize) {
    static NEAR: FirstTime = FirstTime::new();
    /// Untouched blocks may be filled at once, or never. So they get a profile, and do not use up the
    /// one for when memory is really short.
    static NEAR_IF_TOUCHED: FirstTime = FirstTime::new();
    let mut usage = None;
    on_large_stack(&mut || usage = GroupUsage::read());
    if let Some(GroupUsage { limit, resident }) = usage
        && heap_bytes.max(resident) >= limit / 100 * NEAR_PERCENT
    {
        let once = if resident >= limit / 100 * TOUCHED_PERCENT { &NEAR } else { &NEAR_IF_TOUCHED };
        once.run(|| files::write(Occasion::NearGroupLimit));
    }
    let step = heap_bytes.min(usage.map_or(NEVER, |usage| usage.limit)) / STEPS_PER_LOOK;
    NEXT_LOOK.fetch_max(heap_bytes + step.max(LEAST_STEP_BYTES), Unordered);
}
