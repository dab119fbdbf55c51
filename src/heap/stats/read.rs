//! Reading the figures from the layers, one short lock at a time.

use core::cell::Cell;
use core::sync::atomic::{AtomicU64, Ordering};

use super::{CpuStats, DetailedStats, LockStats, SettingsInForce, SizeClassStats, Stats};
use super::{cpu_counters, huge_pages};
use crate::back::keeper::Limits;
use crate::back::page_heap::Usage;
use crate::front::CacheUsage;
use crate::heap::exempt::exempt_from_hard_limit;
use crate::heap::instance::{HEAP, MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD};
use crate::heap::start::started;
use crate::heap::upkeep_thread;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::pages::{PAGE_SIZE, Pages};
use crate::metadata::size_class::SizeClass;
use crate::middle::Middle;
use crate::middle::usage::{ClassUsage, MixedUsage};
use crate::settings::{Backend, HugePages, Upkeep};
use crate::system::lock::LockCounts;
use crate::system::memory::Linux;

static REFUSALS: AtomicU64 = AtomicU64::new(0);

/// The hard limit has made an allocation fail.
pub fn count_refusal() {
    REFUSALS.fetch_add(1, Ordering::Relaxed);
}

fn lock_stats(counts: LockCounts) -> LockStats {
    LockStats { acquisitions: counts.acquired, waits: counts.contended }
}

fn central_bytes(class: SizeClass, usage: &ClassUsage) -> usize {
    let tail = class.span_pages().bytes() - class.span_objects() * class.size();
    usage.central_objects * class.size() + usage.spans * tail
}

/// Sampled blocks have a heap of their own, which the figures include.
fn middles() -> impl Iterator<Item = &'static Middle<Linux>> {
    HEAP.tiers().lower().map(|(middle, _)| middle)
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
    let [sample_bytes, guard_bytes] = crate::heap::profiling::means().map(|mean| (mean != 0).then_some(mean));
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
    let mixed = MixedUsage::of(middles());
    let (mut transfer, mut central, mut returned) =
        (MIDDLE.supplied_bytes(), mixed.free_bytes, mixed.returned_bytes);
    let (mut transfer_locks, mut central_locks) = (LockCounts::default(), mixed.locks);
    for class in SizeClass::all() {
        let usage = ClassUsage::of(middles(), class);
        transfer += usage.transfer_objects * class.size();
        central += central_bytes(class, &usage);
        returned += usage.returned_bytes;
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
    let [per_cpu, in_threads, transfer, central] =
        [per_cpu, threads.bytes, transfer, central].map(&mut share);
    Stats {
        mode: started.mode,
        mode_reason: started.reason,
        per_cpu_cache_bytes: per_cpu,
        thread_cache_bytes: in_threads,
        transfer_cache_bytes: transfer,
        central_cache_bytes: central,
        stranded_returned_bytes: returned.min(central),
        lent_bytes: mixed.bytes - mixed.free_bytes,
        in_use_bytes: rest,
        free_bytes: pages.resident.bytes(),
        returned_bytes: pages.returned.bytes(),
        mapped_bytes: pages.mapped.bytes(),
        metadata_bytes: pages.metadata_bytes
            + MIDDLE.metadata_bytes()
            + mixed.metadata_bytes()
            + PER_CPU.metadata_bytes()
            + threads.metadata_bytes,
        threads: threads.threads,
        upkeep_thread_running: upkeep_thread::is_running(),
        huge_pages_requested: pages.huge_pages,
        hard_limit_refusals: REFUSALS.load(Ordering::Relaxed),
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

/// An empty list that has room for `length` rows or, if the kernel refuses the memory, for none.
fn list_for<T>(length: usize) -> Vec<T> {
    let mut list = Vec::new();
    _ = exempt_from_hard_limit(|| list.try_reserve_exact(length));
    list
}

/// The totals and their parts. The lists are all that this allocates.
pub fn read_detailed() -> DetailedStats {
    started();
    let with_slabs = MIDDLE.arena_ids().filter(|&arena| PER_CPU.has_slab(arena));
    let row = |cpu: usize| CpuStats { cpu, ..CpuStats::default() };
    let mut held = list_for(MIDDLE.arena_ids().count() + 1);
    let rows = with_slabs.filter_map(|arena| Some((arena, row(MIDDLE.leases.holder(arena)?.index()))));
    let room = held.capacity();
    held.extend(rows.take(room));
    let mut size_classes = list_for(SizeClass::all().count());
    let row = |class: SizeClass| SizeClassStats { object_bytes: class.size(), ..SizeClassStats::default() };
    let room = size_classes.capacity();
    size_classes.extend(SizeClass::all().map(row).take(room));
    let class_rows = Cell::from_mut(&mut size_classes[..]).as_slice_of_cells();
    let change_row = |class: SizeClass, change: &dyn Fn(&mut SizeClassStats)| {
        if let Ok(index) = class_rows.binary_search_by_key(&class.size(), |row| row.get().object_bytes) {
            let mut row = class_rows[index].get();
            change(&mut row);
            class_rows[index].set(row);
        }
    };
    let summary = read_visiting(
        |arena, class, usage| {
            change_row(class, &|row| {
                row.per_cpu_cache_bytes += usage.objects * class.size();
                row.capacity_bytes += usage.capacity * class.size();
                row.misses += usage.misses;
                row.steals += usage.steals;
            });
            if let Ok(index) = held.binary_search_by_key(&arena.index(), |(arena, _)| arena.index()) {
                let row = &mut held[index].1;
                row.cache_bytes += usage.objects * class.size();
                row.capacity_bytes += usage.capacity * class.size();
                row.misses += usage.misses;
                row.steals += usage.steals;
            }
        },
        |class, usage| {
            change_row(class, &|row| {
                row.lent_bytes = usage.lent_objects * class.size();
                row.span_bytes = usage.spans * class.span_pages().bytes() + row.lent_bytes;
                row.stranded_returned_bytes = usage.returned_bytes;
                row.transfer_cache_bytes = usage.transfer_objects * class.size();
                row.central_cache_bytes = central_bytes(class, usage);
            });
        },
    );
    for row in &mut size_classes {
        let free = row.per_cpu_cache_bytes + row.transfer_cache_bytes + row.central_cache_bytes;
        row.in_use_bytes = row.span_bytes.saturating_sub(free);
    }
    let mut cpus = list_for(held.len());
    for (arena, mut row) in held.into_iter().take(cpus.capacity()) {
        cpu_counters::credit(arena, &mut row);
        cpus.push(row);
    }
    cpus.sort_unstable_by_key(|row| row.cpu);
    // A lease may have moved while the holders were read.
    cpus.dedup_by_key(|row| row.cpu);
    let (anonymous_bytes, huge_page_bytes) = huge_pages::coverage().unzip();
    #[cfg(feature = "accounts")]
    let (accounts, other_accounts_bytes) = exempt_from_hard_limit(crate::heap::accounts::listing::largest);
    DetailedStats {
        summary,
        anonymous_bytes,
        huge_page_bytes,
        size_classes,
        cpus,
        #[cfg(feature = "accounts")]
        accounts,
        #[cfg(feature = "accounts")]
        other_accounts_bytes,
    }
}
