//! The command line.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, value_parser};

use crate::allocators::ALLOCATORS;
use crate::cases;

const EXAMPLES: &str = "\
Examples:
  run                                       patterns and applications on the peers and ours
  run pair-64 'threads-*' -a rseq,snmalloc  a few workloads on two allocators
  run -a rseq --base earlier.json           rerun ours only, beside saved figures of the peers
  run footprint -a peers,rseq,rseq-hugepage --plot spike.svg
  run upkeep -a rseq,rseq-no-upkeep
  run applications -a rseq,rseq-profiling
  run all --lto --save lto.json
  run --load lto.json --markdown --chart ratios.svg

On two cores the default takes about four minutes, and each footprint round about as long. The
first build of the peers takes five more.

Subjects are left in target/subjects/{plain,lto}/ beside this script, to run by hand:
  perf record target/subjects/plain/rseq tree 10      (10 repeats)
A variant without a build of its own is `rseq` with the environment that --list shows.

The peers need a C++ compiler and cmake; axum needs wrk; the preloaded group needs Debian's
redis, python3, g++, libjemalloc2, libmimalloc2.0 and libtcmalloc-minimal4.
The exit status is 1 if a run crashed or timed out. A missed target does not change it.";

/// Compares rseq-alloc with glibc, jemalloc, mimalloc, snmalloc and TCMalloc.
///
/// Prints medians over interleaved rounds. Lower is better everywhere. Times drift from one
/// invocation to the next, so trust the ratios within one.
#[derive(Parser)]
#[command(name = "run", bin_name = "run", after_help = EXAMPLES)]
pub struct Options {
    /// Workloads, groups or prefixes ending in `*`; `all` is every group but `scale`
    #[arg(value_delimiter = ',', default_values = ["patterns", "applications"])]
    pub workloads: Vec<String>,

    /// Allocators and variants, or `peers`
    #[arg(short, long, value_delimiter = ',', value_name = "NAMES")]
    #[arg(default_value = "peers,rseq,rseq-perthread")]
    pub allocators: Vec<String>,

    /// Rounds of each timed workload
    #[arg(short, long, default_value_t = 5, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub rounds: u16,

    /// Rounds of the footprint and scale groups, which are slow and vary little
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub footprint_rounds: u16,

    /// Link the subjects with fat LTO, which cargo's default release profile does not
    #[arg(long)]
    pub lto: bool,

    /// Extra environment for every variant of ours; may be repeated
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub env: Vec<(String, String)>,

    /// Seconds after which a run is ended and reported as failed
    #[arg(long, default_value_t = 60, value_name = "SECONDS")]
    pub timeout: u64,

    /// Print Markdown tables
    #[arg(long)]
    pub markdown: bool,

    /// Save every run's raw figures as JSON
    #[arg(long, value_name = "FILE")]
    pub save: Option<PathBuf>,

    /// Report on saved figures and run nothing; may be repeated to merge files
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workloads", "allocators", "base"])]
    pub load: Vec<PathBuf>,

    /// Take the allocators that are not run from saved figures: quick, but exposed to drift
    #[arg(long, value_name = "FILE")]
    pub base: Option<PathBuf>,

    /// Draw the ratios to the best peer as SVG
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,

    /// Draw resident size through the `spike` workload as SVG
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,

    /// List the workloads and allocators
    #[arg(long)]
    pub list: bool,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// The items that any of `names` stands for, in their own order. Each name must match something.
pub fn select<T>(
    items: impl Iterator<Item = T>,
    names: &[String],
    answers_to: impl Fn(&T, &str) -> bool,
) -> Result<Vec<T>> {
    let mut items: Vec<_> = items.collect();
    for name in names {
        let known = items.iter().any(|item| answers_to(item, name));
        ensure!(known, "nothing is called `{name}`; see --list");
    }
    items.retain(|item| names.iter().any(|name| answers_to(item, name)));
    Ok(items)
}

pub fn print_list() {
    for group in cases::GROUPS {
        println!("{}", cases::group_name(group));
        for case in cases::all().filter(|case| case.group == group) {
            println!("  {:<20}{} ({})", case.name, case.about, case.unit);
        }
    }
    println!("allocators");
    for allocator in ALLOCATORS {
        print!("  {:<20}{}", allocator.name, allocator.about);
        for (name, value) in allocator.env {
            print!(" ({name}={value})");
        }
        println!();
    }
}
