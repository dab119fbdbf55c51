//! Where the memory is.

use core::fmt;

use super::start::{Mode, started};
use super::{MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD, RUN_CACHE};
use crate::metadata::size_class::SizeClass;

/// Where the heap's memory is, in bytes.
///
/// Every field from `in_use_bytes` to `returned_bytes` is a part of `mapped_bytes`, and they add up
/// to it. The tiers are read one after another, so while other threads allocate, a batch on its way
/// between two may be counted in the wrong one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The front end in force.
    pub mode: Mode,
    /// Held by the program, with each block rounded up to its size class or to whole pages.
    pub in_use_bytes: usize,
    /// Free in the CPUs' caches.
    pub per_cpu_cache_bytes: usize,
    /// Free in the threads' caches.
    pub thread_cache_bytes: usize,
    /// Free in the transfer caches, and in the cache of page runs.
    pub transfer_cache_bytes: usize,
    /// Free in spans that also hold live objects, or too short a tail of a span to use.
    pub central_cache_bytes: usize,
    /// Free in the page heap, and probably resident.
    pub free_bytes: usize,
    /// Free in the page heap and not resident: returned to the kernel, or never touched.
    pub returned_bytes: usize,
    /// The heap's address space.
    pub mapped_bytes: usize,
    /// An estimate of the resident size of the allocator's own records, which lie outside the heap.
    pub metadata_bytes: usize,
}

pub fn read() -> Stats {
    let mode = started().mode;
    let mut per_cpu = 0;
    PER_CPU.for_each_usage(|_, class, usage| per_cpu += usage.objects * class.size());
    let threads = PER_THREAD.usage();
    let (mut transfer, mut central) = (RUN_CACHE.bytes(), 0);
    for class in SizeClass::all() {
        let usage = MIDDLE.usage(class);
        let tail = class.span_pages().bytes() - class.span_objects() * class.size();
        transfer += usage.transfer_objects * class.size();
        central += usage.central_objects * class.size() + usage.spans * tail;
    }
    let pages = PAGE_HEAP.usage();
    // What the page heap has handed out is shared among the tiers, so that the sum always holds.
    let mut rest = pages.in_use.bytes();
    let mut share = |bytes: usize| {
        let bytes = bytes.min(rest);
        rest -= bytes;
        bytes
    };
    Stats {
        mode,
        per_cpu_cache_bytes: share(per_cpu),
        thread_cache_bytes: share(threads.bytes),
        transfer_cache_bytes: share(transfer),
        central_cache_bytes: share(central),
        in_use_bytes: rest,
        free_bytes: pages.resident.bytes(),
        returned_bytes: pages.returned.bytes(),
        mapped_bytes: pages.mapped.bytes(),
        metadata_bytes: pages.metadata_bytes
            + MIDDLE.metadata_bytes()
            + PER_CPU.metadata_bytes()
            + threads.metadata_bytes,
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "rseq-alloc, {:?} mode", self.mode)?;
        let rows = [
            ("in use", self.in_use_bytes),
            ("per-CPU caches", self.per_cpu_cache_bytes),
            ("thread caches", self.thread_cache_bytes),
            ("transfer caches", self.transfer_cache_bytes),
            ("central free lists", self.central_cache_bytes),
            ("free pages", self.free_bytes),
            ("returned pages", self.returned_bytes),
            ("mapped", self.mapped_bytes),
            ("metadata", self.metadata_bytes),
        ];
        rows.into_iter().try_for_each(|(name, bytes)| {
            writeln!(f, "  {name:<20}{bytes:>14} B {:>10.1} MiB", bytes as f64 / f64::from(1 << 20))
        })
    }
}
