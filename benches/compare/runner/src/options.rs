//! The command line.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use catalog::DEFAULT_SECONDS;
use clap::{Parser, value_parser};
use testkit::program::Kind;

use crate::allocators::{self, ALLOCATORS, Allocator, BASELINE, DEFAULT, TWIN};
use crate::cases::{self, Case, SEEDS};
use crate::recorder::cpus;
use crate::{checkout, docs};

const EXAMPLES: &str = "\
Examples:
  run --docs docs                               rewrite the figures and charts of the docs
  run scaling --curves curves.svg               from one thread up to all of the machine's
  run applications -a rseq --baseline main      is this checkout within 1% of a revision?
  run json syn -a rseq --baseline main --checkout ../other
  run applications -a rseq,rseq+checked         the cost of a cargo feature
  run preloaded                                 real programs, beside the peers
  run perl xmllint -a old=a.so,new=b.so -r 3    two of them, on two libraries
  run roles random                              random programs, beside glibc and jemalloc
  run roles roles@long --seeds 0..20            does their waste grow with their length?
  run roles-21 -a peers,mine=librseq_alloc.so   one of them, on a given library
  run roles-21 --describe                       what it does
  run stores stranded --stores-chart stores.svg
  run heaps -a rseq,rseq-hugepage
  run all --store all.json                      rows are saved as they are measured
  run json toml --store all.json                measure two of its rows again
  run --load all.json --markdown --chart ratios.svg --plot spike.svg

Steady workloads are timed in turns and real programs in slices, beside a twin of rseq whose distance
from it is the error. Everything else gets whole runs. The peers' runs of the groups about memory
are cached.

Suffixes: @own has the workload compiled in the crate that has #[global_allocator], which takes
longer to build; @peak is the peak of a whole run; @c calls malloc and free of a preloaded library;
@2t has two threads; @10x is ten times as large; @long is ten times as long.

Subjects are left in subjects/{plain,lto}/ of the target directory, to run by hand:
  perf record target/subjects/plain/rseq tree 10      (for 10 seconds)
A variant without a build of its own is `rseq` with the environment that --list shows.
Checkouts that share a CARGO_TARGET_DIR share the peers' subjects.

On Debian it needs g++, cmake, libjemalloc2 and libtcmalloc-minimal4. The real programs are in python3,
perl, ruby, lua5.4, php-cli, libxml2-utils, jq, sqlite3 and redis. Whole runs of axum need wrk.
The exit status is 1 if a run crashed or timed out. A missed target does not change it.";

/// Compares rseq-alloc with glibc, jemalloc, mimalloc, snmalloc and TCMalloc.
///
/// Lower is better everywhere. Times drift from one invocation to the next, so trust the ratios.
#[derive(Parser)]
#[command(name = "run", bin_name = "run", after_help = EXAMPLES)]
pub struct Options {
    /// Workloads, groups or prefixes ending in `*`; `all` leaves out scale, scaling, patterns@own, @10x and
    /// @long [default: applications and patterns; with --docs, all that the docs show]
    #[arg(value_delimiter = ',')]
    workloads: Vec<String>,

    /// Allocators and variants, `peers`, VARIANT+FEATURE, or LABEL=PATH for a checkout, a library,
    /// a subject or a directory of them
    #[arg(short, long, value_delimiter = ',', value_name = "NAMES", default_value = "peers,rseq")]
    allocators: Vec<String>,

    /// Add ours at this git revision, as `baseline`
    #[arg(long, value_name = "REVISION")]
    baseline: Option<String>,

    /// Build ours from this checkout, and not from the runner's own
    #[arg(long, value_name = "DIRECTORY")]
    checkout: Option<PathBuf>,

    /// The random programs that their groups stand for [default: 0..300 of random, 0..200 of roles]
    #[arg(long, value_name = "FROM..TO", value_parser = seeds)]
    seeds: Option<Range<u64>>,

    /// The most threads that `scaling` stands for
    #[arg(long, default_value_t = cpus(), value_name = "N")]
    threads: usize,

    /// Print what the chosen random programs do, and run nothing
    #[arg(long)]
    pub describe: bool,

    /// Time steady workloads in whole runs too, with their cold start
    #[arg(long)]
    whole: bool,

    /// Run the peers again, even where their runs are cached
    #[arg(long)]
    pub fresh: bool,

    /// Measure what the docs show, and rewrite their tables and charts in this directory. With --store,
    /// they can be measured in parts
    #[arg(long, value_name = "DIRECTORY", conflicts_with_all = ["allocators", "budget"])]
    pub docs: Option<PathBuf>,

    /// Give ratios to this allocator [default: the best peer; without peers the baseline or first column]
    #[arg(long, value_name = "NAME")]
    pub against: Option<String>,

    /// Time for the rounds of timed workloads, without builds; the first round always finishes
    #[arg(short, long, default_value = "480", value_name = "SECONDS", value_parser = seconds)]
    pub budget: Duration,

    /// A row of whole runs is finished once the 95% intervals of its ratios are this narrow each way
    #[arg(long, default_value_t = 2.0, value_name = "PERCENT")]
    pub within: f64,

    /// The most rounds of a timed workload [default: 6 sets of processes in turns or slices]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,

    /// Rounds of the groups about memory [default: 3 of spike and idle-threads, else 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub memory_rounds: Option<u16>,

    /// The length of one whole timed run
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

    /// Draw the stores' peaks as SVG
    #[arg(long, value_name = "FILE")]
    pub stores_chart: Option<PathBuf>,

    /// Draw the throughput of `scaling` against the number of threads as SVG
    #[arg(long, value_name = "FILE")]
    pub curves: Option<PathBuf>,

    /// List the workloads and allocators
    #[arg(long)]
    pub list: bool,
}

impl Options {
    pub fn cases(&self) -> Result<Vec<&'static Case>> {
        let usual: &[_] = if self.docs.is_some() { &["all"] } else { &["applications", "patterns"] };
        let usual: Vec<_> = usual.iter().map(|&name| name.into()).collect();
        let names = if self.workloads.is_empty() { &usual } else { &self.workloads };
        let is_seeded = |(kind, seed)| match &self.seeds {
            Some(seeds) => seeds.contains(&seed),
            None => seed < if kind == Kind::Roles { 200 } else { 300 },
        };
        let is_in_range = |case: &Case| {
            case.seed().is_none_or(is_seeded) && case.threads.is_none_or(|threads| threads <= self.threads)
        };
        let offered = cases::all().filter(|case| self.docs.is_none() || docs::has_row(case));
        select(offered, names, |case, name| case.answers_to(name) && (name == case.name || is_in_range(case)))
    }

    pub fn allocators(&self) -> Result<Vec<Allocator>> {
        let asked =
            if self.docs.is_some() { &docs::ALLOCATORS.map(String::from)[..] } else { &self.allocators };
        let checkout = self.checkout.as_deref().map(existing).transpose()?;
        let names: Vec<_> = asked.iter().filter(|name| !name.contains(['=', '+'])).cloned().collect();
        let listed = select(ALLOCATORS.iter(), &names, |one, name| one.answers_to(name))?;
        let mut chosen: Vec<_> = listed.iter().map(|one| one.built_from(checkout, "")).collect();
        for text in asked {
            if let Some((label, path)) = text.split_once('=') {
                let plain = label.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
                ensure!(plain && !label.is_empty(), "a label has only letters, digits and `-_.`: `{label}`");
                let is_reserved = allocators::position(label).is_some() || label == TWIN;
                ensure!(!is_reserved, "the label `{label}` is taken");
                chosen.push(Allocator::at(label, existing(path.as_ref())?));
            } else if let Some((name, features)) = text.split_once('+') {
                let ours = ALLOCATORS.iter().find(|one| one.name == name && !one.is_peer());
                let ours = ours.with_context(|| format!("`{name}` is no variant of ours; see --list"))?;
                chosen.push(ours.built_from(checkout, features).renamed(text));
            }
        }
        if let Some(revision) = &self.baseline {
            chosen.push(Allocator::at(BASELINE, existing(&checkout::of_revision(revision)?)?));
        }
        chosen.extend(chosen.iter().find(|one| one.name == DEFAULT).map(|ours| ours.renamed(TWIN)));
        let mut names = BTreeSet::new();
        for one in &chosen {
            ensure!(names.insert(one.name), "the label `{}` is taken", one.name);
        }
        if let Some(name) = &self.against {
            ensure!(names.contains(&name[..]), "`{name}` is not among the allocators");
        }
        Ok(chosen)
    }

    pub fn takes_turns(&self, case: &Case) -> bool {
        case.is_steady() && !self.whole
    }

    /// The settings that change the figures, to be stored with them.
    pub fn settings(&self) -> String {
        let link = if self.lto { "fat LTO" } else { "no LTO" };
        let line = format!("{link}; whole runs of {:?}", self.seconds);
        self.env.iter().fold(line, |line, (name, value)| format!("{line}; {name}={value}"))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let length = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    length.filter(|length| !length.is_zero()).ok_or("expected a positive number of seconds")
}

fn seeds(text: &str) -> Result<Range<u64>, String> {
    let range = text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    range
        .filter(|range| !range.is_empty() && range.end <= SEEDS)
        .ok_or(format!("expected a part of 0..{SEEDS}"))
}

fn existing(path: &Path) -> Result<&'static Path> {
    let path = path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?;
    Ok(Box::leak(path.into()))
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
        let is_first = |case: &Case| case.seed().is_none_or(|(_, seed)| seed == 0) && case.threads <= Some(1);
        for case in cases::all().filter(|case| case.group == group && is_first(case)) {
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
