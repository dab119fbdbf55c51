//! Where the memory is: the figures, how they are read, and their two text forms.

#[cfg(not(forwarding))]
mod cpu_counters;
#[cfg(not(forwarding))]
mod huge_pages;
mod prometheus;
#[cfg_attr(forwarding, path = "no_heap.rs")]
mod read;
mod table;

use core::fmt;

#[cfg(not(forwarding))]
pub use self::read::count_refusal;
pub use self::read::{read, read_detailed};
use super::exempt::exempt_from_hard_limit;
use super::instance::Mode;

/// Where the heap's memory is, in bytes, and how the allocator is running. `Display` gives a table.
///
/// Every field from `in_use_bytes` to `returned_bytes` is a part of `mapped_bytes`, and they add up
/// to it. The tiers are read one after another, so while other threads allocate, a batch on its way
/// between two may be counted in the wrong one.
///
/// In a [build that forwards](crate#where-it-runs) this heap holds nothing, so every figure is zero.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// The front end in force.
    pub mode: Mode,
    /// Why that front end, as a phrase for people. The wording may change.
    pub mode_reason: &'static str,
    /// Held by the program, with each block rounded up to its size class or to whole pages.
    pub in_use_bytes: usize,
    /// Free in the CPUs' caches.
    pub per_cpu_cache_bytes: usize,
    /// Free in the threads' caches.
    pub thread_cache_bytes: usize,
    /// Free in the transfer caches, and in the arenas' supplies of pages.
    pub transfer_cache_bytes: usize,
    /// Free in spans that also hold live objects, or too short a tail of a span to use: the *stranded* memory.
    pub central_cache_bytes: usize,
    /// Free in the page heap, and probably resident.
    pub free_bytes: usize,
    /// Free in the page heap and not resident: returned to the kernel, or never touched.
    pub returned_bytes: usize,
    /// The heap's address space.
    pub mapped_bytes: usize,
    /// The part of `central_cache_bytes` that has gone back to the kernel.
    pub stranded_returned_bytes: usize,
    /// Blocks in *mixed* spans, whose holes serve any size. They are in use, or free in a cache.
    pub lent_bytes: usize,
    /// An estimate of the resident size of the allocator's own records, which lie outside the heap.
    pub metadata_bytes: usize,
    /// The threads that have a cache, or an rseq area that libc did not provide.
    pub threads: usize,
    /// Whether the upkeep thread exists now.
    pub upkeep_thread_running: bool,
    /// Whether the kernel is being asked for huge pages now.
    pub huge_pages_requested: bool,
    /// How many allocations the hard limit has made fail.
    pub hard_limit_refusals: u64,
    /// How often the kernel interrupted a restartable sequence.
    pub rseq_aborts: u64,
    /// The arenas that CPUs hold now. Each has its own caches.
    pub arenas: usize,
    /// How often an arena has passed from one CPU to another.
    pub lease_moves: u64,
    /// How often the allocator has interrupted another CPU to take its cache.
    pub fences: u64,
    /// The locks of the transfer caches.
    pub transfer_locks: LockStats,
    /// The locks of the central free lists.
    pub central_locks: LockStats,
    /// The lock of the page heap's free runs.
    pub page_heap_locks: LockStats,
    /// The settings, from the environment and from calls since.
    pub settings: SettingsInForce,
}

/// The use of one tier's locks since the start, apart from reading statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct LockStats {
    /// How often a lock was taken.
    pub acquisitions: u64,
    /// How many of those found it held.
    pub waits: u64,
}

/// The settings in force. Each is named after its `RSEQ_ALLOC_*` variable.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SettingsInForce {
    /// `legacy` or `hugepage`; `system` in a build that forwards.
    pub backend: &'static str,
    /// The allocator's page size, which is chosen at build time.
    pub page_bytes: usize,
    /// Whether the upkeep thread may start.
    pub upkeep: bool,
    /// Whether huge pages may be asked for.
    pub huge_pages: bool,
    /// `None` while the allocator chooses.
    pub max_per_cpu_cache_bytes: Option<usize>,
    /// What all threads' caches share.
    pub max_total_thread_cache_bytes: usize,
    /// As set, or as taken from the control group.
    pub soft_limit_bytes: Option<usize>,
    /// `None` for no limit.
    pub hard_limit_bytes: Option<usize>,
    /// The mean bytes between the profiler's samples. `None` while it is not running.
    pub sample_bytes: Option<usize>,
    /// The mean bytes between guarded blocks. `None` without guarded sampling.
    pub guard_bytes: Option<usize>,
}

/// [`Stats`], broken down. `Display` gives tables.
///
/// If the kernel has no memory for the lists, they are empty.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct DetailedStats {
    /// The totals.
    pub summary: Stats,
    /// The whole process's resident anonymous memory, as the kernel counts it. `None` without
    /// `/proc`. In a large process this is up to some seconds old, since counting is slow.
    pub anonymous_bytes: Option<usize>,
    /// The part of `anonymous_bytes` that is in huge pages.
    pub huge_page_bytes: Option<usize>,
    /// Every size class, smallest first.
    pub size_classes: Vec<SizeClassStats>,
    /// Every CPU that holds a cache, by rising id. Empty in per-thread mode.
    pub cpus: Vec<CpuStats>,
    /// The 32 names whose top-level accounts hold most, largest first.
    #[cfg(feature = "accounts")]
    #[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
    pub accounts: Vec<AccountStats>,
    /// The live bytes of all other accounts.
    #[cfg(feature = "accounts")]
    #[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
    pub other_accounts_bytes: usize,
}

/// The top-level accounts of one name, with their descendants. It is listed while any has a handle or memory.
#[cfg(feature = "accounts")]
#[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct AccountStats {
    /// As the program gave it.
    pub name: String,
    /// The sum of their live bytes.
    pub live_bytes: usize,
    /// The most that this sum has been.
    pub peak_bytes: usize,
}

/// One size class.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SizeClassStats {
    /// The size of each object.
    pub object_bytes: usize,
    /// The spans that are cut into such objects, and `lent_bytes`.
    pub span_bytes: usize,
    /// Held by the program or, in per-thread mode, free in a thread's cache.
    pub in_use_bytes: usize,
    /// Free in the CPUs' caches.
    pub per_cpu_cache_bytes: usize,
    /// Free in the transfer caches.
    pub transfer_cache_bytes: usize,
    /// Free in the spans, or too short a tail of one to use: what is stranded. The holes of mixed spans are
    /// no class's.
    pub central_cache_bytes: usize,
    /// The part of `central_cache_bytes` that has gone back to the kernel.
    pub stranded_returned_bytes: usize,
    /// Such objects in mixed spans.
    pub lent_bytes: usize,
    /// What the CPUs' caches have room for.
    pub capacity_bytes: usize,
    /// How often a CPU's cache was empty or full.
    pub misses: u64,
    /// How often the class set out to take capacity from others.
    pub steals: u64,
}

/// One CPU's cache.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct CpuStats {
    /// The logical CPU's id.
    pub cpu: usize,
    /// Free in the cache.
    pub cache_bytes: usize,
    /// What the cache has room for.
    pub capacity_bytes: usize,
    /// How often a class was empty or full. Like `steals`, it never falls: what a cache has counted
    /// since the last reading goes to the CPU that holds it now.
    pub misses: u64,
    /// How often a class set out to take capacity from others.
    pub steals: u64,
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        exempt_from_hard_limit(|| self.write_table(f))
    }
}

impl fmt::Display for DetailedStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        exempt_from_hard_limit(|| self.write_tables(f))
    }
}

impl Stats {
    /// Held by the program: `in_use_bytes`, under the name that jemalloc gives it.
    pub fn allocated_bytes(&self) -> usize {
        self.in_use_bytes
    }

    /// In pages that the page heap has handed out: what is allocated, and what is free in caches and
    /// in spans that hold live objects.
    pub fn active_bytes(&self) -> usize {
        self.mapped_bytes - self.returned_bytes - self.free_bytes
    }

    /// Free between live objects: `central_cache_bytes`. If this is much more than `stranded_returned_bytes`,
    /// [compacting](crate::Compact) would free pages.
    pub fn stranded_bytes(&self) -> usize {
        self.central_cache_bytes
    }

    /// The most that can be resident: the active pages that have not been returned, the free pages, and the
    /// metadata. Pages that the program has never touched count too, so the kernel's figure may be lower.
    pub fn resident_bytes(&self) -> usize {
        self.active_bytes() - self.stranded_returned_bytes + self.free_bytes + self.metadata_bytes
    }

    /// Address space with no memory behind it: `returned_bytes`, under the name that jemalloc gives it.
    pub fn retained_bytes(&self) -> usize {
        self.returned_bytes
    }

    /// The totals in Prometheus's text format, version 0.0.4. The number of series does not grow with
    /// the CPUs or the size classes in use, as that of [`DetailedStats::prometheus`] does.
    pub fn prometheus(&self) -> impl fmt::Display + '_ {
        crate::display::from_fn(|f| exempt_from_hard_limit(|| prometheus::write_summary(f, self)))
    }

    fn locks(&self) -> [(&'static str, LockStats); 3] {
        [
            ("transfer", self.transfer_locks),
            ("central", self.central_locks),
            ("page_heap", self.page_heap_locks),
        ]
    }
}

impl DetailedStats {
    /// The figures in Prometheus's text format, version 0.0.4.
    pub fn prometheus(&self) -> impl fmt::Display + '_ {
        crate::display::from_fn(|f| exempt_from_hard_limit(|| prometheus::write(f, self)))
    }

    /// The classes that hold memory or have ever missed.
    fn used_classes(&self) -> impl Iterator<Item = &SizeClassStats> + Clone {
        self.size_classes.iter().filter(|class| class.span_bytes > 0 || class.misses > 0)
    }
}
