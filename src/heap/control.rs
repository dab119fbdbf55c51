//! What a program can ask of the heap: giving memory back, and changing budgets and limits.

use super::instance::{HEAP, MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD};
use super::start::started;
use super::threads;
use super::upkeep_thread;
use crate::back::tuning::RELEASE_PER_CALL;
use crate::metadata::pages::Pages;
use crate::system::cpus::CpuId;
use crate::system::local::local;

pub fn release_cpu(cpu: usize) -> usize {
    let held = u32::try_from(cpu).ok().and_then(|cpu| MIDDLE.leases.held_by(CpuId(cpu)));
    let Some(arena) = held.filter(|&arena| PER_CPU.has_slab(arena)) else { return 0 };
    let bytes = PER_CPU.empty(&local().seat, arena);
    if bytes + MIDDLE.empty(arena) > 0 {
        upkeep_thread::note_free();
        HEAP.upkeep.settle(RELEASE_PER_CALL + Pages::holding(bytes));
    }
    bytes
}

pub fn release_free() -> usize {
    started();
    HEAP.upkeep.release_everything()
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

/// Changes which blocks get mappings of their own: whether any are `allowed`, and the `threshold` in bytes.
#[cfg(feature = "malloc")]
pub fn set_own_mappings(allowed: Option<bool>, threshold: Option<usize>) {
    use crate::back::keeper::Limits;
    use crate::back::tuning::SPARSE_FROM;
    use crate::system::relaxed::Relaxed;
    static IS_ALLOWED: Relaxed<bool> = Relaxed::new(true);
    /// Zero until the program has chosen one.
    static THRESHOLD: Relaxed<Pages> = Relaxed::new(Pages::ZERO);
    started();
    IS_ALLOWED.set(allowed.unwrap_or(IS_ALLOWED.get()));
    THRESHOLD.set(threshold.map_or(THRESHOLD.get(), |bytes| Pages::holding(bytes.max(SPARSE_FROM))));
    let from = if IS_ALLOWED.get() { THRESHOLD.get() } else { Limits::NONE };
    PAGE_HEAP.set_mapping_threshold((from != Pages::ZERO).then_some(from));
}

/// Empties the cache that the calling thread uses, if no other thread can.
pub fn release_own_cache() -> usize {
    // SAFETY: the record is this thread's.
    threads::cache().map_or(0, |cache| unsafe { PER_THREAD.empty_own(cache) })
}

/// Runs a tick of upkeep if one is due, and says how many bytes went back to the kernel.
pub fn run_upkeep() -> usize {
    started();
    HEAP.upkeep.run().released_bytes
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
    HEAP.upkeep.set_limits(soft, hard);
    // The pressure must follow the resident size even if no allocation misses from now on.
    upkeep_thread::note_allocation(0);
}

pub fn pressure() -> f64 {
    started();
    HEAP.upkeep.limits.pressure(&PAGE_HEAP)
}
