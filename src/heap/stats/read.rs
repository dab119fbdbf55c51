//! Reading the figures from the layers, one short lock at a time.

use super::{CpuStats, DetailedStats, LockStats, SettingsInForce, SizeClassStats, Stats, huge_pages};
use crate::back::page_heap::{Limits, Usage};
use crate::front::CacheUsage;
use crate::heap::instance::{MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD};
use crate::heap::start::started;
use crate::heap::upkeep::thread as upkeep_thread;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::pages::{PAGE_SIZE, Pages};
use crate::metadata::size_class::{CLASS_COUNT, PerClass, SizeClass};
use crate::middle::ClassUsage;
use crate::settings::{Backend, HugePages, Upkeep};
use crate::system::lock::LockCounts;

fn lock_stats(counts: LockCounts) -> LockStats {
    LockStats { acquisitions: counts.acquired, waits: counts.contended }
}

fn central_bytes(class: SizeClass, usage: &ClassUsage) -> usize {
    let tail = class.span_pages().bytes() - class.span_objects() * class.size();
    usage.central_objects * class.size() + usage.spans * tail
}

/// Sampled blocks have a heap of their own, which the figures include.
fn class_usage(class: SizeClass) -> ClassUsage {
    let usage = MIDDLE.usage(class);
    #[cfg(feature = "profiling")]
    let usage = usage + crate::heap::instance::SAMPLED.usage(class);
    usage
}

fn page_usage() -> Usage {
    let usage = PAGE_HEAP.usage();
    #[cfg(feature = "profiling")]
    let usage = usage + crate::heap::instance::SAMPLED_PAGES.usage();
    usage
}

fn settings(limits: Limits, max_total_thread_cache_bytes: usize) -> SettingsInForce {
    let settings = &started().settings;
    let bytes = |limit: Pages| (limit != Limits::NONE).then(|| limit.bytes());
    #[cfg(feature = "profiling")]
    let [sample_bytes, guard_bytes] = crate::heap::sampling::means().map(|mean| (mean != 0).then_some(mean));
    #[cfg(not(feature = "profiling"))]
    let [sample_bytes, guard_bytes] = [None; 2];
    SettingsInForce {
        backend: match settings.backend {
            Backend::Legacy => "legacy",
            Backend::HugePage => "hugepage",
        },
        page_bytes: PAGE_SIZE,
        upkeep: settings.upkeep != Upkeep::Off,
        huge_pages: settings.huge_pages != HugePages::Never,
        max_per_cpu_cache_bytes: PER_CPU.fixed_budget(),
        max_total_thread_cache_bytes,
        soft_limit_bytes: bytes(limits.soft),
        hard_limit_bytes: bytes(limits.hard),
        sample_bytes,
        guard_bytes,
    }
}

/// The totals. This does not allocate.
pub fn read() -> Stats {
    read_visiting(|_, _, _| {}, |_, _| {})
}

/// Reads the totals, and shows their parts to the visitors, which must not allocate.
fn read_visiting(
    mut visit_cache: impl FnMut(ArenaId, SizeClass, CacheUsage),
    mut visit_class: impl FnMut(SizeClass, &ClassUsage),
) -> Stats {
    let started = started();
    let mut per_cpu = 0;
    PER_CPU.for_each_usage(|arena, class, usage| {
        per_cpu += usage.objects * class.size();
        visit_cache(arena, class, usage);
    });
    let threads = PER_THREAD.usage();
    let (mut transfer, mut central) = (MIDDLE.supplied_bytes(), 0);
    let (mut transfer_locks, mut central_locks) = (LockCounts::default(), LockCounts::default());
    for class in SizeClass::all() {
        let usage = class_usage(class);
        transfer += usage.transfer_objects * class.size();
        central += central_bytes(class, &usage);
        transfer_locks = transfer_locks + usage.transfer_locks;
        central_locks = central_locks + usage.central_locks;
        visit_class(class, &usage);
    }
    let (pages, limits) = (page_usage(), PAGE_HEAP.limits());
    // What the page heap has handed out is shared among the tiers, so that the sum always holds.
    let mut rest = pages.in_use.bytes();
    let mut share = |bytes: usize| {
        let bytes = bytes.min(rest);
        rest -= bytes;
        bytes
    };
    Stats {
        mode: started.mode,
        mode_reason: started.reason,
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
        threads: threads.threads,
        upkeep_thread_running: upkeep_thread::is_running(),
        huge_pages_requested: pages.huge_pages,
        rseq_aborts: PER_CPU.aborts(),
        arenas: MIDDLE.leases.count(),
        lease_moves: MIDDLE.leases.moves(),
        fences: PER_CPU.fences() + PER_THREAD.fences(),
        transfer_locks: lock_stats(transfer_locks),
        central_locks: lock_stats(central_locks),
        page_heap_locks: lock_stats(PAGE_HEAP.busiest_lock().counts()),
        settings: settings(limits, threads.total_budget),
    }
}

/// The totals and their parts. The two lists are all that this allocates.
pub fn read_detailed() -> DetailedStats {
    started();
    let with_slabs = MIDDLE.arena_ids().filter(|&arena| PER_CPU.has_slab(arena));
    let row = |cpu: usize| CpuStats { cpu, ..CpuStats::default() };
    let mut cpus: Vec<_> =
        with_slabs.filter_map(|arena| Some((arena, row(MIDDLE.leases.holder(arena)?.index())))).collect();
    let mut size_classes = Vec::with_capacity(CLASS_COUNT);
    let mut cached = PerClass([CacheUsage::default(); CLASS_COUNT]);
    let summary = read_visiting(
        |arena, class, usage| {
            let sum = &mut cached[class];
            sum.objects += usage.objects;
            sum.capacity += usage.capacity;
            sum.misses += usage.misses;
            sum.steals += usage.steals;
            if let Ok(index) = cpus.binary_search_by_key(&arena.index(), |(arena, _)| arena.index()) {
                let row = &mut cpus[index].1;
                row.cache_bytes += usage.objects * class.size();
                row.capacity_bytes += usage.capacity * class.size();
                row.misses += usage.misses;
                row.steals += usage.steals;
            }
        },
        |class, usage| {
            size_classes.push(SizeClassStats {
                object_bytes: class.size(),
                span_bytes: usage.spans * class.span_pages().bytes(),
                transfer_cache_bytes: usage.transfer_objects * class.size(),
                central_cache_bytes: central_bytes(class, usage),
                ..SizeClassStats::default()
            });
        },
    );
    for (class, row) in SizeClass::all().zip(&mut size_classes) {
        let CacheUsage { objects, capacity, misses, steals } = cached[class];
        (row.per_cpu_cache_bytes, row.capacity_bytes) = (objects * class.size(), capacity * class.size());
        (row.misses, row.steals) = (misses, steals);
        let free = row.per_cpu_cache_bytes + row.transfer_cache_bytes + row.central_cache_bytes;
        row.in_use_bytes = row.span_bytes.saturating_sub(free);
    }
    let mut cpus: Vec<_> = cpus.into_iter().map(|(_, row)| row).collect();
    cpus.sort_unstable_by_key(|row| row.cpu);
    // A lease may have moved while the holders were read.
    cpus.dedup_by_key(|row| row.cpu);
    let (anonymous_bytes, huge_page_bytes) = huge_pages::coverage().unzip();
    DetailedStats { summary, anonymous_bytes, huge_page_bytes, size_classes, cpus }
}
