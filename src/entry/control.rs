//! The calls with which a program asks about the heap and steers it. Any thread may make them at
//! any time, but not from a signal handler.

use crate::heap::instance::Mode;
use crate::heap::start::started;
use crate::heap::stats::{self, DetailedStats, Stats};
use crate::heap::{control, upkeep};

/// The front end in force. It is chosen once, at the first allocation.
pub fn mode() -> Mode {
    started().mode
}

/// Where the heap's memory is now. This does not allocate.
pub fn stats() -> Stats {
    stats::read()
}

/// [`stats`], with figures for each size class and each CPU, and the huge page coverage.
///
/// ```
/// let metrics = rseq_alloc::detailed_stats().prometheus().to_string();
/// assert!(metrics.contains("rseq_alloc_mapped_bytes"));
/// ```
pub fn detailed_stats() -> DetailedStats {
    stats::read_detailed()
}

/// Empties the cache of a logical CPU, and says how many bytes it held.
///
/// A scheduler calls this when it parks a CPU. The caller need not be allowed to run there, and
/// other threads may go on allocating there. The bytes go to the shared heap, not to the kernel.
/// It gives 0 for an empty cache, for a CPU that does not exist, and in per-thread mode.
pub fn release_cpu_memory(cpu: usize) -> usize {
    control::release_cpu(cpu)
}

/// Empties the calling thread's cache, and says how many bytes it held.
///
/// A thread calls this before it idles for long. In per-CPU mode threads hold nothing, and it gives 0.
pub fn release_thread_memory() -> usize {
    control::release_own_cache()
}

/// Empties every cache, hands all free pages back to the kernel, and says how many bytes went back.
pub fn release_free_memory() -> usize {
    control::release_free()
}

/// Runs whatever upkeep has come due, and says how many bytes went back to the kernel.
///
/// This is for programs that set `RSEQ_ALLOC_UPKEEP=off`: call it up to four times a second. More
/// frequent calls return at once.
pub fn upkeep() -> usize {
    upkeep::run().released_bytes
}

/// Bounds the free bytes that each CPU's cache holds, and empties those that may hold more.
///
/// Without this, each CPU has 1.5 MiB and borrows more while it keeps missing.
pub fn set_max_per_cpu_cache_bytes(bytes: usize) {
    control::set_per_cpu_budget(bytes);
}

/// Sets the free bytes that all threads' caches share in per-thread mode; 32 MiB by default.
///
/// Each thread may hold 128 KiB whatever the total.
pub fn set_max_total_thread_cache_bytes(bytes: usize) {
    control::set_thread_budget(bytes);
}

/// Sets the heap size above which free memory goes back to the kernel at once; `usize::MAX` for none.
///
/// Allocation goes on above it. The default is four fifths of the control group's memory limit.
pub fn set_soft_limit_bytes(bytes: usize) {
    control::set_limits(Some(bytes), None);
}

/// Sets the heap size that allocation fails rather than pass; `usize::MAX`, the default, for none.
///
/// The heap's size counts the pages that are in use or resident, but not the allocator's metadata.
pub fn set_hard_limit_bytes(bytes: usize) {
    control::set_limits(None, Some(bytes));
}
