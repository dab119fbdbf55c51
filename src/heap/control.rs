//! What a program can ask of the heap: giving memory back, and changing budgets and limits.

use super::instance::{MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD};
use super::start::started;
use super::threads;
use super::upkeep::{self, caches, limits, schedule};
use crate::system::cpus::CpuId;
use crate::system::local::local;

pub fn release_cpu(cpu: usize) -> usize {
    let held = u32::try_from(cpu).ok().and_then(|cpu| MIDDLE.leases.held_by(CpuId(cpu)));
    let Some(arena) = held.filter(|&arena| PER_CPU.has_slab(arena)) else { return 0 };
    let bytes = PER_CPU.empty(&local().seat, arena);
    if bytes + MIDDLE.empty(arena) > 0 {
        upkeep::thread::note_free();
    }
    bytes
}

pub fn release_free() -> usize {
    started();
    // Emptying the caches may release pages by itself.
    let before = PAGE_HEAP.backed();
    caches::empty_all();
    let on_the_way = before.saturating_sub(PAGE_HEAP.backed());
    let released = on_the_way + PAGE_HEAP.release_all();
    #[cfg(feature = "profiling")]
    let released = released + super::instance::SAMPLED_PAGES.release_all();
    PAGE_HEAP.trim_metadata();
    released.bytes()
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
    }
}
