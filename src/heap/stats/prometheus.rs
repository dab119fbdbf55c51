//! The figures in Prometheus's text format. The names here are a public contract.

use core::fmt::{self, Display, Formatter};

use super::{CpuStats, DetailedStats, SettingsInForce, SizeClassStats, Stats};
use crate::heap::instance::Mode;

/// A name that ends in `_total` is a counter, and any other a gauge.
fn header(f: &mut Formatter<'_>, name: &str, help: &str) -> fmt::Result {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    writeln!(f, "# HELP rseq_alloc_{name} {help}\n# TYPE rseq_alloc_{name} {kind}")
}

/// A metric with one series, which is left out if it has no value.
fn single(f: &mut Formatter<'_>, name: &str, help: &str, value: Option<impl Display>) -> fmt::Result {
    let Some(value) = value else { return Ok(()) };
    header(f, name, help)?;
    writeln!(f, "rseq_alloc_{name} {value}")
}

/// A metric with a series for each value of one label.
fn family(
    f: &mut Formatter<'_>,
    (name, help): (&str, &str),
    label: &str,
    series: impl IntoIterator<Item = (impl Display, impl Display)>,
) -> fmt::Result {
    series.into_iter().enumerate().try_for_each(|(index, (key, value))| {
        if index == 0 {
            header(f, name, help)?;
        }
        writeln!(f, "rseq_alloc_{name}{{{label}=\"{key}\"}} {value}")
    })
}

/// A metric's name, its help, and its value in one row.
type Column<Row> = (&'static str, &'static str, fn(&Row) -> u64);

const CPU_COLUMNS: [Column<CpuStats>; 4] = [
    ("cpu_cache_bytes", "Free memory in a CPU's cache.", |cpu| cpu.cache_bytes as u64),
    ("cpu_capacity_bytes", "Room in a CPU's cache.", |cpu| cpu.capacity_bytes as u64),
    ("cpu_misses_total", "Times that a CPU's cache was empty or full.", |cpu| cpu.misses),
    ("cpu_steals_total", "Times that capacity moved between classes on a CPU.", |cpu| cpu.steals),
];

const CLASS_COLUMNS: [Column<SizeClassStats>; 8] = [
    ("class_span_bytes", "Memory cut into objects of a size.", |class| class.span_bytes as u64),
    ("class_in_use_bytes", "Objects of a size in use or in thread caches.", |class| {
        class.in_use_bytes as u64
    }),
    ("class_stranded_bytes", "Free memory between live objects of a size.", |class| {
        class.central_cache_bytes as u64
    }),
    ("class_stranded_returned_bytes", "The part of that which is not resident.", |class| {
        class.stranded_returned_bytes as u64
    }),
    ("class_lent_bytes", "Objects of a size in mixed spans.", |class| class.lent_bytes as u64),
    ("class_capacity_bytes", "Room for a size in the CPUs' caches.", |class| class.capacity_bytes as u64),
    ("class_misses_total", "Times that a CPU's cache of a size was empty or full.", |class| class.misses),
    ("class_steals_total", "Times that a size took capacity from others.", |class| class.steals),
];

pub fn write_summary(f: &mut Formatter<'_>, stats: &Stats) -> fmt::Result {
    write_info(f, stats)?;
    // Zeroes would read as a process that uses no memory.
    if cfg!(forwarding) {
        return Ok(());
    }
    write_settings(f, &stats.settings)?;
    write_totals(f, stats)
}

pub fn write(f: &mut Formatter<'_>, stats: &DetailedStats) -> fmt::Result {
    write_summary(f, &stats.summary)?;
    single(f, "anonymous_bytes", "Resident anonymous memory of the process.", stats.anonymous_bytes)?;
    single(f, "huge_page_bytes", "Anonymous memory of the process in huge pages.", stats.huge_page_bytes)?;
    #[cfg(all(feature = "accounts", not(forwarding)))]
    write_accounts(f, stats)?;
    for (name, help, value) in CPU_COLUMNS {
        family(f, (name, help), "cpu", stats.cpus.iter().map(|cpu| (cpu.cpu, value(cpu))))?;
    }
    CLASS_COLUMNS.into_iter().try_for_each(|(name, help, value)| {
        family(f, (name, help), "size", stats.used_classes().map(|class| (class.object_bytes, value(class))))
    })
}

#[cfg(all(feature = "accounts", not(forwarding)))]
fn write_accounts(f: &mut Formatter<'_>, stats: &DetailedStats) -> fmt::Result {
    /// Any other character stands for itself in a label's value.
    fn escaped(name: &str) -> impl Display {
        crate::display::from_fn(move |f| {
            name.chars().try_for_each(|character| match character {
                '\\' | '"' | '\n' => write!(f, "{}", character.escape_default()),
                _ => write!(f, "{character}"),
            })
        })
    }
    let columns: [Column<super::AccountStats>; 2] = [
        ("account_live_bytes", "Memory that the accounts of a name hold.", |row| row.live_bytes as u64),
        ("account_peak_bytes", "The most that they have held together.", |row| row.peak_bytes as u64),
    ];
    for (name, help, value) in columns {
        family(
            f,
            (name, help),
            "account",
            stats.accounts.iter().map(|row| (escaped(&row.name), value(row))),
        )?;
    }
    single(f, "other_accounts_bytes", "Memory that unlisted accounts hold.", Some(stats.other_accounts_bytes))
}

fn write_info(f: &mut Formatter<'_>, stats: &Stats) -> fmt::Result {
    let (settings, reason) = (&stats.settings, stats.mode_reason);
    let mode = match stats.mode {
        Mode::PerCpu => "percpu",
        Mode::PerThread => "perthread",
        #[cfg(any(forwarding, not(target_arch = "x86_64")))]
        Mode::System => "system",
    };
    header(f, "info", "How the allocator is set up.")?;
    writeln!(
        f,
        r#"rseq_alloc_info{{mode="{mode}",reason="{reason}",backend="{}",page_bytes="{}",upkeep="{}",huge_pages="{}"}} 1"#,
        settings.backend, settings.page_bytes, settings.upkeep, settings.huge_pages,
    )
}

fn write_settings(f: &mut Formatter<'_>, settings: &SettingsInForce) -> fmt::Result {
    let limits = [
        ("soft", settings.soft_limit_bytes),
        ("hard", settings.hard_limit_bytes),
        ("per_cpu_cache", settings.max_per_cpu_cache_bytes),
        ("total_thread_cache", Some(settings.max_total_thread_cache_bytes)),
    ];
    let limits = limits.into_iter().filter_map(|(limit, bytes)| Some((limit, bytes?)));
    family(f, ("limit_bytes", "The limits in force."), "limit", limits)?;
    single(f, "sample_bytes", "Mean allocation between the profiler's samples.", settings.sample_bytes)?;
    single(f, "guard_bytes", "Mean allocation between guarded blocks.", settings.guard_bytes)
}

fn write_totals(f: &mut Formatter<'_>, stats: &Stats) -> fmt::Result {
    let states = [
        ("in_use", stats.in_use_bytes),
        ("per_cpu_cache", stats.per_cpu_cache_bytes),
        ("thread_cache", stats.thread_cache_bytes),
        ("transfer_cache", stats.transfer_cache_bytes),
        ("central_cache", stats.central_cache_bytes),
        ("free", stats.free_bytes),
        ("returned", stats.returned_bytes),
    ];
    family(f, ("heap_bytes", "The heap's address space, by state."), "state", states)?;
    let totals = [
        ("mapped_bytes", "The heap's address space.", stats.mapped_bytes as u64),
        ("stranded_bytes", "Free memory between live objects.", stats.stranded_bytes() as u64),
        (
            "stranded_returned_bytes",
            "Stranded memory that is not resident.",
            stats.stranded_returned_bytes as u64,
        ),
        ("lent_bytes", "Objects in spans that several sizes share.", stats.lent_bytes as u64),
        ("metadata_bytes", "The allocator's own records.", stats.metadata_bytes as u64),
        ("threads", "Threads that have a cache or an rseq area of the allocator's.", stats.threads as u64),
        ("upkeep_thread_running", "Whether the upkeep thread exists.", stats.upkeep_thread_running.into()),
        (
            "huge_pages_requested",
            "Whether huge pages are being asked for.",
            stats.huge_pages_requested.into(),
        ),
        (
            "hard_limit_refusals_total",
            "Allocations that the hard limit made fail.",
            stats.hard_limit_refusals,
        ),
        ("rseq_aborts_total", "Restartable sequences that the kernel interrupted.", stats.rseq_aborts),
        ("arenas", "Arenas that CPUs hold.", stats.arenas as u64),
        ("lease_moves_total", "Times that an arena passed from one CPU to another.", stats.lease_moves),
        ("fences_total", "Times that another CPU was interrupted to take its cache.", stats.fences),
    ];
    totals.into_iter().try_for_each(|(name, help, value)| single(f, name, help, Some(value)))?;
    let acquisitions = stats.locks().map(|(tier, locks)| (tier, locks.acquisitions));
    family(f, ("lock_acquisitions_total", "Times that a tier's locks were taken."), "tier", acquisitions)?;
    let waits = stats.locks().map(|(tier, locks)| (tier, locks.waits));
    family(f, ("lock_waits_total", "Times that a tier's locks were found held."), "tier", waits)
}
