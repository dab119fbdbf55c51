//! What `--docs` measures, and how it puts the figures into the documentation.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use catalog::Group::{
    ApplicationPeaks, Applications, CPatterns, Footprint, Heaps, InStep, Patterns, Preloaded, Random, Roles,
    StartUp, Stores, Stranded,
};

use crate::allocators::{ACCOUNTS, Allocator, DEFAULT, HUGEPAGE, JEMALLOC_BACKGROUND, PER_THREAD, PROFILING};
use crate::cases::{Case, IDLE_THREADS, SPIKE};
use crate::report;
use crate::results::Results;

pub const ALLOCATORS: [&str; 6] = ["peers", DEFAULT, PER_THREAD, HUGEPAGE, PROFILING, ACCOUNTS];

const FOOTPRINTS: [&str; 7] =
    ["start", SPIKE, IDLE_THREADS, "freed-quiet", "survivors", "phases", "peak-medium"];

pub fn has_row(case: &Case) -> bool {
    match case.group {
        Footprint => FOOTPRINTS.contains(&&case.name[..]),
        Stranded => !["tenth-2k", "tenth-8k"].contains(&&case.name[..]),
        Stores => case.name == case.workload,
        // A few whole runs leave it to chance.
        Patterns => case.name != "slowest-call",
        Applications | ApplicationPeaks | CPatterns | Heaps | InStep | Preloaded => true,
        Random | Roles | StartUp => true,
        _ => false,
    }
}

/// A variant runs only where the documentation compares it.
pub fn shows(allocator: &Allocator, case: &Case) -> bool {
    match allocator.name {
        PER_THREAD | PROFILING | ACCOUNTS => case.group == Applications,
        HUGEPAGE => case.group == Heaps,
        JEMALLOC_BACKGROUND => case.group == Footprint,
        _ => case.group != Heaps || !allocator.is_peer(),
    }
}

/// The rounds of a timed case. The applications get most, since they are compared most finely.
pub fn rounds(case: &Case) -> usize {
    match case.group {
        Applications => 5,
        Heaps | Patterns => 2,
        _ => 3,
    }
}

/// Rewrites the tables and the charts in `directory` that `results` cover.
pub fn update(directory: &Path, results: &Results) -> Result<()> {
    let page = directory.join("benchmarks.md");
    let old = fs::read_to_string(&page).with_context(|| format!("cannot read {}", page.display()))?;
    fs::write(&page, report::rewrite(&old, results)?)?;
    let charts = [("spike.svg", report::spike_plot(results)), ("stores.svg", report::stores_chart(results))];
    for (name, chart) in charts {
        match chart {
            Ok(chart) => fs::write(directory.join(name), chart)?,
            Err(error) => eprintln!("{name} is left as it is: {error}"),
        }
    }
    Ok(())
}
