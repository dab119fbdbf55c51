//! The figures as tables for people, written without allocating.

use core::fmt::{self, Display, Formatter};

use super::{DetailedStats, SettingsInForce, Stats};

fn mebibytes(bytes: usize) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// A size as a setting would spell it, or `otherwise`.
fn size(bytes: Option<usize>, otherwise: &str) -> impl Display {
    crate::display::from_fn(move |f| match bytes {
        None => f.write_str(otherwise),
        Some(bytes @ 0x10_0000..) => write!(f, "{:.1} MiB", mebibytes(bytes)),
        Some(bytes) if bytes.is_multiple_of(1024) => write!(f, "{} KiB", bytes / 1024),
        Some(bytes) => write!(f, "{bytes} B"),
    })
}

fn activity(allowed: bool, active: bool, when_active: &'static str) -> &'static str {
    match (allowed, active) {
        (false, _) => "off",
        (true, false) => "not needed",
        (true, true) => when_active,
    }
}

impl Stats {
    /// What to say when the hard limit refuses an allocation of `bytes`.
    #[cfg(not(forwarding))]
    pub(crate) fn refusal(&self, bytes: usize) -> impl Display {
        crate::display::from_fn(move |f| {
            write!(
                f,
                "the hard limit of {} (RSEQ_ALLOC_HARD_LIMIT) refused an allocation of {bytes} bytes; \
                 in use {:.1} MiB, free in caches and spans {:.1} MiB, free pages {:.1} MiB",
                size(self.settings.hard_limit_bytes, "none"),
                mebibytes(self.in_use_bytes),
                mebibytes(self.active_bytes() - self.in_use_bytes),
                mebibytes(self.free_bytes),
            )
        })
    }
}

impl Stats {
    pub(super) fn write_table(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "rseq-alloc, {:?} mode: {}", self.mode, self.mode_reason)?;
        if cfg!(forwarding) {
            return writeln!(f, "  the system allocator holds the memory, so there are no figures");
        }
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
        for (name, bytes) in rows {
            writeln!(f, "  {name:<20}{bytes:>14} B {:>10.1} MiB", mebibytes(bytes))?;
        }
        let [stranded, returned, lent] =
            [self.stranded_bytes(), self.stranded_returned_bytes, self.lent_bytes].map(mebibytes);
        writeln!(f, "  stranded {stranded:.1} MiB, of which returned {returned:.1} MiB; lent {lent:.1} MiB")?;
        let settings = &self.settings;
        writeln!(
            f,
            "  {} back end; huge pages {}; upkeep thread {}; soft limit {}; hard limit {}",
            settings.backend,
            activity(settings.huge_pages, self.huge_pages_requested, "requested"),
            activity(settings.upkeep, self.upkeep_thread_running, "running"),
            size(settings.soft_limit_bytes, "none"),
            size(settings.hard_limit_bytes, "none"),
        )
    }
}

fn write_row<T: Display>(f: &mut Formatter<'_>, cells: impl IntoIterator<Item = T>) -> fmt::Result {
    cells.into_iter().try_for_each(|cell| write!(f, " {cell:>12}"))?;
    writeln!(f)
}

fn write_sizes(f: &mut Formatter<'_>, settings: &SettingsInForce) -> fmt::Result {
    writeln!(
        f,
        "  page size {}; each CPU's cache {}; all threads' caches {}",
        size(Some(settings.page_bytes), ""),
        size(settings.max_per_cpu_cache_bytes, "adaptive"),
        size(Some(settings.max_total_thread_cache_bytes), ""),
    )?;
    let (sample, guard) = (size(settings.sample_bytes, "off"), size(settings.guard_bytes, "off"));
    writeln!(f, "  between profile samples: {sample}; between guarded blocks: {guard}")
}

impl DetailedStats {
    /// Names are quoted, so that none can pass for a row or reach the terminal as a command.
    #[cfg(feature = "accounts")]
    fn write_accounts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.accounts.is_empty() {
            return Ok(());
        }
        writeln!(f, "{:>13} {:>13}  account", "live", "peak")?;
        for row in &self.accounts {
            writeln!(f, "{:>13} {:>13}  {:?}", row.live_bytes, row.peak_bytes, row.name)?;
        }
        writeln!(f, "{:>13} {:>13}  all others", self.other_accounts_bytes, "")
    }

    pub(super) fn write_tables(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let summary = &self.summary;
        write!(f, "{summary}")?;
        if cfg!(forwarding) {
            return Ok(());
        }
        #[cfg(feature = "accounts")]
        self.write_accounts(f)?;
        write_sizes(f, &summary.settings)?;
        let (huge, anonymous) =
            (size(self.huge_page_bytes, "unknown"), size(self.anonymous_bytes, "unknown"));
        writeln!(f, "  in huge pages: {huge} of {anonymous}")?;
        let Stats { arenas, lease_moves, fences, .. } = summary;
        writeln!(f, "  arenas: {arenas}; lease moves: {lease_moves}; fences: {fences}")?;
        writeln!(f, "  rseq aborts: {}; thread records: {}\n", summary.rseq_aborts, summary.threads)?;
        write_row(f, ["locks", "acquisitions", "waits"])?;
        for (tier, locks) in summary.locks() {
            write_row::<&dyn Display>(f, [&tier as _, &locks.acquisitions as _, &locks.waits as _])?;
        }
        if !self.cpus.is_empty() {
            writeln!(f)?;
            write_row(f, ["CPU", "cached B", "capacity B", "misses", "steals"])?;
        }
        for cpu in &self.cpus {
            let sizes = [cpu.cpu, cpu.cache_bytes, cpu.capacity_bytes];
            write_row(f, sizes.map(|size| size as u64).into_iter().chain([cpu.misses, cpu.steals]))?;
        }
        writeln!(f)?;
        write_row(
            f,
            [
                "class B",
                "in use B",
                "per-CPU B",
                "transfer B",
                "central B",
                "capacity B",
                "misses",
                "steals",
                "returned B",
                "lent B",
            ],
        )?;
        self.used_classes().try_for_each(|class| {
            let sizes = [
                class.object_bytes,
                class.in_use_bytes,
                class.per_cpu_cache_bytes,
                class.transfer_cache_bytes,
                class.central_cache_bytes,
                class.capacity_bytes,
            ];
            write_row(
                f,
                sizes.map(|size| size as u64).into_iter().chain([
                    class.misses,
                    class.steals,
                    class.stranded_returned_bytes as u64,
                    class.lent_bytes as u64,
                ]),
            )
        })
    }
}
