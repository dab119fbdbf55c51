//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use catalog::DEFAULT_SECONDS;
use clap::{Parser, value_parser};

use crate::allocators::{self, ALLOCATORS, Allocator};
use crate::cases::{self, Case};

const EXAMPLES: &str = "\
Examples:
  run all --budget 600 --store all.json         everything; rows are saved as they are measured
  run json toml --store all.json                measure two of its rows again
  run json --store all.json --append            add rounds to a row
  run --load all.json --markdown --chart ratios.svg --plot spike.svg
  run json 'threads-*' -a rseq,mimalloc -b 30   a few workloads on two allocators
  run applications -a rseq --build-into before  keep today's subjects, then after a change:
  run applications -a rseq,old=before --against old
  run applications c-small -a rseq,rseq-profiling-off,rseq-profiling
  run upkeep -a rseq,rseq-no-upkeep

A name that ends in @own has the workload compiled in the crate that has #[global_allocator].
Those subjects take longer to build. The others only link a library of workloads.

Subjects are left in subjects/{plain,lto}/ of the target directory, to run by hand:
  perf record target/subjects/plain/rseq tree 10      (for 10 seconds)
A variant without a build of its own is `rseq` with the environment that --list shows.
Checkouts that share a CARGO_TARGET_DIR share the peers' subjects.

The peers need a C++ compiler and cmake; axum needs wrk; preloading needs Debian's redis,
python3, g++, libjemalloc2, libmimalloc2.0 and libtcmalloc-minimal4.
The exit status is 1 if a run crashed or timed out. A missed target does not change it.";

/// Compares rseq-alloc with glibc, jemalloc, mimalloc, snmalloc and TCMalloc.
///
/// Lower is better everywhere. Times drift from one invocation to the next, so trust the ratios.
#[derive(Parser)]
#[command(name = "run", bin_name = "run", after_help = EXAMPLES)]
pub struct Options {
    /// Workloads, groups or prefixes ending in `*`; `all` leaves out `scale` and `patterns@own`
    #[arg(value_delimiter = ',', default_values = ["applications", "patterns"])]
    workloads: Vec<String>,

    /// Allocators and variants, `peers`, or LABEL=PATH for a prebuilt subject or directory of them
    #[arg(short, long, value_delimiter = ',', value_name = "NAMES", default_value = "peers,rseq")]
    allocators: Vec<String>,

    /// Give ratios to this allocator [default: the best peer, or without peers the first column]
    #[arg(long, value_name = "NAME")]
    pub against: Option<String>,

    /// Time for the rounds of timed workloads, without builds; the first round always finishes
    #[arg(short, long, default_value = "300", value_name = "SECONDS", value_parser = seconds)]
    pub budget: Duration,

    /// A row is finished once the 95% intervals of its ratios reach no further than this each way
    #[arg(long, default_value_t = 2.0, value_name = "PERCENT")]
    pub within: f64,

    /// The most rounds of a timed workload
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,

    /// Rounds of footprint, recurring and scale [default: 3 of spike and idle-threads, else 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub memory_rounds: Option<u16>,

    /// The length of one timed run
    #[arg(short, long, default_value = DEFAULT_SECONDS.to_string().leak() as &str, value_parser = seconds)]
    pub seconds: Duration,

    /// Link the subjects with fat LTO, which cargo's default release profile does not
    #[arg(long)]
    pub lto: bool,

    /// Extra environment for all but the peers; may be repeated
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub env: Vec<(String, String)>,

    /// Time after which a run is ended and reported as failed
    #[arg(long, default_value = "150", value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Duration,

    /// Keep the raw figures in this JSON file: measured rows replace its own, and the rest stay
    #[arg(long, value_name = "FILE")]
    pub store: Option<PathBuf>,

    /// Add rounds to the stored rows instead; only sound if the subjects have not changed
    #[arg(long, requires = "store")]
    pub append: bool,

    /// Report on stored figures and run nothing; if repeated, a later file's rows win
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workloads", "allocators", "store"])]
    pub load: Vec<PathBuf>,

    /// Build what the workloads need, copy it to this directory, and run nothing
    #[arg(long, value_name = "DIRECTORY", conflicts_with_all = ["load", "store"])]
    pub build_into: Option<PathBuf>,

    /// Print Markdown tables
    #[arg(long)]
    pub markdown: bool,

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

impl Options {
    pub fn cases(&self) -> Result<Vec<&'static Case>> {
        select(cases::all(), &self.workloads, |case, name| case.answers_to(name))
    }

    pub fn allocators(&self) -> Result<Vec<&'static Allocator>> {
        let names: Vec<_> = self.allocators.iter().filter(|name| !name.contains('=')).cloned().collect();
        let mut chosen = select(ALLOCATORS.iter(), &names, |one, name| one.answers_to(name))?;
        for (label, path) in self.allocators.iter().filter_map(|text| text.split_once('=')) {
            let plain = label.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
            ensure!(plain && !label.is_empty(), "a label has only letters, digits and `-_.`: `{label}`");
            let taken = allocators::position(label).is_some() || chosen.iter().any(|one| one.name == label);
            ensure!(!taken, "the label `{label}` is taken");
            let path = std::fs::canonicalize(path).with_context(|| format!("cannot find {path}"))?;
            chosen.push(Allocator::prebuilt(label, &path));
        }
        if let Some(name) = &self.against {
            ensure!(chosen.iter().any(|one| one.name == name), "`{name}` is not among the allocators");
        }
        Ok(chosen)
    }

    /// The settings that change the figures, to be stored with them.
    pub fn settings(&self) -> String {
        let link = if self.lto { "fat LTO" } else { "no LTO" };
        let line = format!("{link}; runs of {:?}", self.seconds);
        self.env.iter().fold(line, |line, (name, value)| format!("{line}; {name}={value}"))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let length = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    length.filter(|length| !length.is_zero()).ok_or("expected a positive number of seconds")
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// The items that any of `names` stands for, in their own order. Each name must match something.
fn select<T>(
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

/// The text of `--list`.
pub fn list() -> String {
    let mut text = String::new();
    for (group, name) in cases::GROUPS {
        text += &format!("{name}\n");
        for case in cases::all().filter(|case| case.group == group) {
            text += &format!("  {:<24}{} ({})\n", case.name, case.about, case.unit);
        }
    }
    text += "allocators\n";
    for allocator in ALLOCATORS {
        let env: Vec<_> = allocator.env.iter().map(|(name, value)| format!(" ({name}={value})")).collect();
        text += &format!("  {:<24}{}{}\n", allocator.name, allocator.about, env.concat());
    }
    text
}
