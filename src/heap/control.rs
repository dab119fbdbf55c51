//! What a program can ask of the heap: giving memory back, and changing budgets and limits.

use super::instance::{MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD};
use super::start::started;
use super::threads;
use super::upkeep::{self, caches, limits, schedule, settle};
use crate::back::keeper::{Keeper, Urgency};
use crate::back::tuning::RELEASE_PER_CALL;
use crate::metadata::pages::Pages;
use crate::system::cpus::CpuId;
use crate::system::local::local;

pub fn release_cpu(cpu: usize) -> usize {
    let held = u32::try_from(cpu).ok().and_then(|cpu| MIDDLE.leases.held_by(CpuId(cpu)));
    let Some(arena) = held.filter(|&arena| PER_CPU.has_slab(arena)) else { return 0 };
    let bytes = PER_CPU.empty(&local().seat, arena);
    if bytes + MIDDLE.empty(arena) > 0 {
        upkeep::thread::note_free();
        settle::within(RELEASE_PER_CALL + Pages::holding(bytes));
    }
    bytes
}

pub fn release_free() -> usize {
    started();
    caches::empty_all();
    let within_spans = MIDDLE.purge_all();
    let released = PAGE_HEAP.release(Urgency::Pressing);
    PAGE_HEAP.with_keeper(Keeper::forget);
    #[cfg(feature = "profiling")]
    let within_spans = within_spans + super::instance::SAMPLED.purge_all();
    #[cfg(feature = "profiling")]
    let released = released + super::instance::SAMPLED_PAGES.release(Urgency::Pressing);
    PAGE_HEAP.trim_metadata();
    released.bytes() + within_spans
}

/// As [`release_free`], unless that ran a moment ago and little has been freed since. Some programs ask
/// after every request.
#[cfg(feature = "malloc")]
pub fn trim() -> usize {
    use crate::system::relaxed::Relaxed;
    const LITTLE: usize = 1 << 20;
    const MOMENT_MILLIS: u64 = 1000;
    /// Until when the last release counts, and the least that has been free in any tier since. Hints.
    static STANDS_UNTIL: Relaxed<u64> = Relaxed::new(0);
    static LEAST_FREE: Relaxed<usize> = Relaxed::new(0);
    let now = crate::system::clock::roughly_now().as_millis() as u64;
    let free = || {
        let stats = super::stats::read();
        stats.mapped_bytes - stats.returned_bytes - stats.in_use_bytes - stats.stranded_returned_bytes
    };
    if now < STANDS_UNTIL.get()
        && let free = free()
        && free < LEAST_FREE.get() + LITTLE
    {
        LEAST_FREE.set(LEAST_FREE.get().min(free));
        return 0;
    }
    let released = release_free();
    LEAST_FREE.set(free());
    STANDS_UNTIL.set(now + MOMENT_MILLIS);
    released
}

/// Keeps up to `bytes` of free pages whatever the time or the bound, unless a limit needs them.
#[cfg(feature = "malloc")]
pub fn set_reserve(bytes: usize) {
    started();
    PAGE_HEAP.with_keeper(|keeper| keeper.reserved = Pages::within(bytes).min(Pages::MAX));
}

/// Says whether very large blocks get mappings of their own.
#[cfg(feature = "malloc")]
pub fn allow_own_mappings(allowed: bool) {
    started();
    PAGE_HEAP.allow_own_mappings(allowed);
}

/// Empties the cache that the calling thread uses, if no other thread can.
pub fn release_own_cache() -> usize {
    // SAFETY: the record is this thread's.
    threads::cache().map_or(0, |cache| unsafe { PER_THREAD.empty_own(cache) })
}

/// Runs a tick of upkeep if one is due, and says how many bytes went back to the kernel.
pub fn run_upkeep() -> usize {
    started();
    schedule::run(true).released_bytes
}

pub fn set_per_cpu_budget(bytes: usize) {
    started();
    PER_CPU.set_budget(&local().seat, bytes);
}

pub fn set_thread_budget(bytes: usize) {
    started();
    PER_THREAD.set_total(bytes);
    if PER_THREAD.usage().bytes > bytes {
        PER_THREAD.empty_all(threads::record());
    }
}

/// Sets the limits that are given, in bytes.
pub fn set_limits(soft: Option<usize>, hard: Option<usize>) {
    started();
    limits::set(soft, hard);
    if soft.is_some() && limits::is_pressed() {
        caches::empty_all();
        MIDDLE.purge_all();
    }
    settle::fully();
}

pub fn pressure() -> f64 {
    started();
    limits::pressure()
}
