//! The calls with which a program asks about the heap and steers it. Any thread may make them at
//! any time, but not from a signal handler.

use crate::heap::control;
use crate::heap::installed::warn_unless_global;
use crate::heap::instance::Mode;
use crate::heap::start::started;
use crate::heap::stats::{self, DetailedStats, Stats};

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

/// The bytes that a block takes from the heap: its size class, or its whole pages. Null gives 0.
///
/// The block must still be freed with the layout that it was allocated with. A build that forwards to
/// the system allocator asks that one, and gives 0 where it cannot tell, as on Windows and under Miri.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
///
/// let block = Box::new([0u8; 1000]);
/// // SAFETY: the box holds a live block of the global allocator.
/// println!("{}", unsafe { rseq_alloc::usable_size(&raw const *block) });
/// ```
///
/// # Safety
/// `block` is null, or the start of a live block from [`RseqAlloc`](crate::RseqAlloc). An empty `Vec` and
/// a `Box` of no bytes hold none.
pub unsafe fn usable_size<T: ?Sized>(block: *const T) -> usize {
    if block.is_null() {
        return 0;
    }
    #[cfg(forwarding)]
    // SAFETY: as the caller promises.
    return unsafe { crate::heap::blocks::usable_size(block.cast()) };
    #[cfg(not(forwarding))]
    crate::heap::blocks::by_address::usable_size(block.cast::<u8>().cast_mut())
}

/// The size that a block with this layout is rounded up to. A collection that asks for that much wastes
/// nothing. A [build that forwards](crate#where-it-runs) gives the layout's own size.
///
/// ```
/// let layout = std::alloc::Layout::array::<u8>(1000).unwrap();
/// assert_eq!(rseq_alloc::good_size(layout), 1024);
/// ```
#[inline]
pub fn good_size(layout: core::alloc::Layout) -> usize {
    #[cfg(not(forwarding))]
    if let Some(size) = crate::heap::sizes::good_size(layout.size(), layout.align()) {
        return size;
    }
    layout.size()
}

/// The share of the tightest limit that is in use, or 0 with no limit. It takes no lock, so a server can ask
/// for each request, and shed load before the hard limit refuses an allocation.
///
/// The limits are the hard one and the soft one, which by default is four fifths of the control group's.
/// Above the soft limit this is over 1. Free pages do not count, and free objects in caches and spans do.
pub fn pressure() -> f64 {
    warn_unless_global();
    control::pressure()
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

/// Empties every cache, hands all free pages and the empty pages inside spans back to the kernel, and says how
/// many bytes went back.
pub fn release_free_memory() -> usize {
    control::release_free()
}

/// Runs whatever upkeep has come due, and says how many bytes went back to the kernel.
///
/// This is for programs that set `RSEQ_ALLOC_UPKEEP=off`: call it up to four times a second. More
/// frequent calls return at once.
pub fn upkeep() -> usize {
    control::run_upkeep()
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
/// Here 0 means no bytes, so that nothing free is kept; in `RSEQ_ALLOC_SOFT_LIMIT` it means no limit.
pub fn set_soft_limit_bytes(bytes: usize) {
    warn_unless_global();
    control::set_limits(Some(bytes), None);
}

/// Sets the heap size that allocation fails rather than pass; `usize::MAX`, the default, for none.
///
/// The heap's size counts the pages that are in use or resident, but not the allocator's metadata. A span
/// with any live object counts whole.
/// Here 0 means no bytes, so that the heap cannot grow; in `RSEQ_ALLOC_HARD_LIMIT` it means no limit.
pub fn set_hard_limit_bytes(bytes: usize) {
    warn_unless_global();
    control::set_limits(None, Some(bytes));
}
