//! The statistics tell the truth, in each of their forms.

mod support;

use std::fmt::Write;
use std::hint::black_box;

use rseq_alloc::{DetailedStats, Mode, SizeClassStats, detailed_stats, stats};
use support::stress::{self, Stamped, allowed_cpus, move_to};
use support::{PER_CPU, in_child, in_every_variant};

const NO_UPKEEP: (&str, &str) = ("RSEQ_ALLOC_UPKEEP", "off");

fn class_of(stats: &DetailedStats, size: usize) -> SizeClassStats {
    *stats.size_classes.iter().find(|class| class.object_bytes == size).unwrap()
}

#[test]
fn blocks_show_in_their_class_and_their_cpu() {
    in_every_variant(&[NO_UPKEEP], || {
        let cpu = allowed_cpus()[0];
        assert!(move_to(cpu));
        let mut blocks: Vec<_> = (0..1000).map(|stamp| Stamped::new(3072, stamp)).collect();
        blocks.truncate(600);
        rseq_alloc::release_thread_memory();
        let stats = detailed_stats();
        let class = class_of(&stats, 3072);
        assert_eq!(class.in_use_bytes, 600 * 3072, "{stats}");
        let cached: usize = stats.cpus.iter().map(|cpu| cpu.cache_bytes).sum();
        assert_eq!(cached, stats.summary.per_cpu_cache_bytes);
        assert_eq!(cached, stats.size_classes.iter().map(|class| class.per_cpu_cache_bytes).sum::<usize>());
        let row = stats.cpus.iter().find(|row| row.cpu == cpu);
        assert_eq!(row.is_some(), stats.summary.mode == Mode::PerCpu);
        if let Some(row) = row {
            assert!((1..=class.capacity_bytes).contains(&class.per_cpu_cache_bytes), "{stats}");
            assert!(row.capacity_bytes >= row.cache_bytes && (1..=row.misses).contains(&class.misses));
        }
    });
}

#[test]
fn a_tight_budget_shows_as_steals() {
    let outcome = in_child(&[PER_CPU, ("RSEQ_ALLOC_MAX_PER_CPU_CACHE_BYTES", "64k")], || {
        assert!(move_to(allowed_cpus()[0]));
        for size in [1024, 2048] {
            (0..20).for_each(|_| drop((0..500).map(|stamp| Stamped::new(size, stamp)).collect::<Vec<_>>()));
        }
        let stats = detailed_stats();
        assert!(class_of(&stats, 2048).steals > 0 && stats.cpus.iter().any(|cpu| cpu.steals > 0), "{stats}");
    });
    outcome.assert_passed(&[]);
}

#[test]
fn locks_count_the_programs_work_and_reading_changes_nothing() {
    in_every_variant(&[NO_UPKEEP], || {
        let figures = || {
            let stats = stats();
            let locks = [stats.transfer_locks, stats.central_locks, stats.page_heap_locks];
            (locks.map(|locks| locks.acquisitions), stats.in_use_bytes)
        };
        let mut text = String::with_capacity(4096);
        let (idle, _) = figures();
        // The shorter blocks would use a transfer cache only on their way to another CPU.
        drop(
            (0..20_000).map(|stamp| Stamped::new([512, 4096][stamp as usize % 2], stamp)).collect::<Vec<_>>(),
        );
        let worked = figures();
        assert!(idle.iter().zip(worked.0).all(|(&before, after)| after > before), "{idle:?} {worked:?}");
        for _ in 0..100 {
            text.clear();
            write!(text, "{}", stats()).unwrap();
        }
        assert_eq!(figures(), worked);
        assert!(text.lines().count() <= 12, "{text}");
    });
}

#[test]
fn the_settings_and_the_reason_for_the_mode_are_those_in_force() {
    in_every_variant(&[("RSEQ_ALLOC_HARD_LIMIT", "1g"), ("RSEQ_ALLOC_HUGE_PAGES", "off")], || {
        assert!(!stats().upkeep_thread_running);
        rseq_alloc::set_soft_limit_bytes(512 << 20);
        rseq_alloc::set_max_per_cpu_cache_bytes(1 << 20);
        let _large = black_box(Stamped::new(64 << 20, 0));
        let stats = stats();
        let settings = &stats.settings;
        assert_eq!((settings.soft_limit_bytes, settings.hard_limit_bytes), (Some(512 << 20), Some(1 << 30)));
        assert_eq!(settings.max_per_cpu_cache_bytes, Some(1 << 20));
        assert_eq!(settings.backend, std::env::var("RSEQ_ALLOC_BACKEND").as_deref().unwrap_or("legacy"));
        assert!(stats.upkeep_thread_running && !stats.huge_pages_requested && !settings.huge_pages);
        assert_eq!(stats.mode_reason.contains("RSEQ_ALLOC_MODE"), stats.mode == Mode::PerThread);
    });
}

#[test]
fn every_form_carries_the_same_figures() {
    in_every_variant(&[], || {
        let _blocks = (Stamped::new(3072, 0), black_box(vec![1u8; 8 << 20]));
        let stats = detailed_stats();
        let (in_use, spans) = (stats.summary.in_use_bytes, class_of(&stats, 3072).span_bytes);
        assert!(stats.anonymous_bytes >= Some(8 << 20) && stats.huge_page_bytes.is_some());
        let (table, metrics) = (stats.to_string(), stats.prometheus().to_string());
        assert!(table.contains(&format!(" {in_use} B")) && table.contains("\n         3072 "), "{table}");
        assert!(metrics.contains(&format!("\nrseq_alloc_heap_bytes{{state=\"in_use\"}} {in_use}\n")));
        assert!(metrics.contains(&format!("\nrseq_alloc_class_span_bytes{{size=\"3072\"}} {spans}\n")));
        let arenas = stats.summary.arenas;
        assert!(
            table.contains(&format!("arenas: {arenas};")) && metrics.contains(&format!("_arenas {arenas}\n"))
        );
        #[cfg(feature = "serde")]
        {
            let json = serde_json::to_value(&stats).unwrap();
            assert_eq!(json["summary"]["in_use_bytes"], in_use);
            assert_eq!(json["summary"]["mode"], std::env::var("RSEQ_ALLOC_MODE").unwrap());
            assert_eq!(json["size_classes"][0]["object_bytes"], 8);
        }
    });
}

#[test]
fn the_totals_alone_have_no_series_for_a_cpu_or_a_class() {
    in_every_variant(&[], || {
        let _block = Stamped::new(3072, 0);
        let stats = detailed_stats();
        let totals = stats.summary.prometheus().to_string();
        assert!(
            totals.contains("rseq_alloc_heap_bytes{") && stats.prometheus().to_string().starts_with(&totals)
        );
        assert!(!totals.contains("{cpu=") && !totals.contains("{size="), "{totals}");
    });
}

#[test]
fn jemallocs_four_figures_follow_a_block_through_its_life() {
    in_every_variant(&[NO_UPKEEP], || {
        let mebibytes = || {
            let stats = stats();
            let figures = [stats.allocated_bytes(), stats.active_bytes(), stats.resident_bytes()];
            assert!(figures.is_sorted(), "{stats}");
            assert_eq!(figures[2] + stats.retained_bytes(), stats.mapped_bytes + stats.metadata_bytes);
            (figures.map(|bytes| bytes >> 20), stats.retained_bytes() >> 20)
        };
        let blocks: Vec<_> = (0..64).map(|stamp| Stamped::new(1 << 20, stamp)).collect();
        let (held, _) = mebibytes();
        assert!(held.iter().all(|figure| (64..80).contains(figure)), "{held:?}");
        drop(blocks);
        rseq_alloc::release_free_memory();
        let (freed, retained) = mebibytes();
        assert!(freed.iter().all(|&figure| figure < 8) && retained >= 56, "{freed:?} {retained}");
    });
}

#[test]
fn the_usable_size_is_what_a_block_adds_to_the_bytes_in_use() {
    use std::alloc::{GlobalAlloc, Layout};
    in_every_variant(&[NO_UPKEEP], || {
        for (size, align) in [(1, 1), (100, 8), (100, 4096), (5000, 16), (300_000, 8), (8, 1 << 20)] {
            let before = stats().in_use_bytes;
            // SAFETY: the size is not zero, and the block stays live.
            let usable = unsafe {
                rseq_alloc::usable_size(
                    rseq_alloc::RseqAlloc.alloc(Layout::from_size_align(size, align).unwrap()),
                )
            };
            // A long block starts at an offset in its pages, and has one more to make up for that.
            let spare = if size > 256 << 10 { stats().settings.page_bytes } else { 0 };
            assert!(usable >= size && usable + spare == stats().in_use_bytes - before, "{size}: {usable}");
        }
        // SAFETY: null is allowed.
        assert_eq!(unsafe { rseq_alloc::usable_size(std::ptr::null::<u8>()) }, 0);
    });
}

#[test]
fn a_request_for_the_good_size_takes_no_more_room() {
    use std::alloc::{GlobalAlloc, Layout};
    in_every_variant(&[], || {
        for size in [1, 8, 9, 100, 1000, 5000, 20_000, 256 << 10, 300_000, (5 << 20) + 1, (40 << 20) + 1] {
            for align in [1, 16, 64, 4096, 1 << 20] {
                let layout = |size| Layout::from_size_align(size, align).unwrap();
                let good = rseq_alloc::good_size(layout(size));
                // SAFETY: no size is zero, and the blocks stay live.
                let usable = [size, good].map(|size| unsafe {
                    rseq_alloc::usable_size(rseq_alloc::RseqAlloc.alloc(layout(size)))
                });
                assert!(good >= size && usable == [good; 2], "{size}, {align}: {good} and {usable:?}");
            }
        }
        assert_eq!(rseq_alloc::good_size(Layout::array::<u8>(1 << 62).unwrap()), 1 << 62);
    });
}

#[test]
fn no_prometheus_counter_falls_while_threads_change_cpus() {
    in_every_variant(&[], || {
        let (cpus, mut last) = (allowed_cpus(), std::collections::BTreeMap::new());
        for scrape in 0..500 {
            // Each CPU in turn gets arenas that have missed much and little.
            std::thread::scope(|scope| {
                for worker in 0..=usize::from(scrape % 8 == 0) {
                    let cpu = cpus[(scrape / 3 + worker) % cpus.len()];
                    scope.spawn(move || {
                        assert!(move_to(cpu));
                        drop((0..2000).map(|stamp| Stamped::new(64 << worker, stamp)).collect::<Vec<_>>());
                    });
                }
            });
            if scrape % 50 == 49 {
                rseq_alloc::release_free_memory();
            }
            let metrics = detailed_stats().prometheus().to_string();
            for line in metrics.lines().filter(|line| !line.starts_with('#') && line.contains("_total")) {
                let (series, value) = line.rsplit_once(' ').unwrap();
                let value: u64 = value.parse().unwrap();
                let before = last.insert(series.to_owned(), value);
                assert!(before <= Some(value), "{series} fell from {before:?} to {value}");
            }
        }
        assert!(last.len() >= 9, "{last:?}");
    });
}

#[test]
fn counters_never_fall_while_other_threads_work_and_read() {
    in_every_variant(&[], || {
        stress::run(3, |operations| {
            let mut last = [0; 3];
            while operations() < 50_000 {
                let stats = detailed_stats().summary;
                let now =
                    [stats.central_locks.acquisitions, stats.page_heap_locks.acquisitions, stats.rseq_aborts];
                assert!(last.iter().zip(now).all(|(&before, after)| after >= before), "{last:?} {now:?}");
                last = now;
            }
        });
    });
}
