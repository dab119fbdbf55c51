//! The raw figures of every run, as they are saved and loaded.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use workloads::figures::Figures;

use crate::allocators::{ALLOCATORS, Allocator};
use crate::cases::{self, Case};
use crate::options::Options;
use crate::process::Trace;

#[derive(Default, Deserialize, Serialize)]
pub struct Results {
    /// The machine and the settings: a line for each invocation that contributed runs.
    pub conditions: Vec<String>,
    pub runs: Vec<Run>,
}

/// One case on one allocator, once.
#[derive(Deserialize, Serialize)]
pub struct Run {
    pub case: String,
    pub allocator: String,
    /// The figures, or why there are none.
    pub outcome: Result<Figures, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trace: Trace,
}

impl Results {
    pub fn new(options: &Options) -> Self {
        let link = if options.lto { "fat LTO" } else { "no LTO" };
        let (rounds, footprint) = (options.rounds, options.footprint_rounds);
        let mut line = format!("{}; {link}; rounds: {rounds} timed, {footprint} footprint", machine());
        for (name, value) in &options.env {
            line += &format!("; {name}={value}");
        }
        Self { conditions: vec![line], runs: Vec::new() }
    }

    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut all = Self::default();
        for path in paths {
            let read = || anyhow::Ok(serde_json::from_slice::<Self>(&fs::read(path)?)?);
            let one = read().with_context(|| format!("cannot load {}", path.display()))?;
            all.conditions.extend(one.conditions);
            all.runs.extend(one.runs);
        }
        all.conditions.dedup();
        Ok(all)
    }

    pub fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string(self)? + "\n")
    }

    /// Adds `base`'s runs of the same cases on allocators that are missing here.
    pub fn fill_in_from(&mut self, mut base: Self) {
        base.runs.retain(|old| {
            self.runs.iter().any(|new| new.case == old.case)
                && self.runs.iter().all(|new| new.allocator != old.allocator)
        });
        self.runs.extend(base.runs);
        let earlier = base.conditions.iter().map(|line| format!("Partly from an earlier run: {line}"));
        self.conditions.extend(earlier);
    }

    /// The cases that were run, in the catalog's order.
    pub fn cases(&self) -> impl Iterator<Item = Case> {
        cases::all().filter(|case| self.runs.iter().any(|run| run.case == case.name))
    }

    /// The allocators that ran any of `cases`.
    pub fn allocators(&self, cases: &[Case]) -> Vec<&'static Allocator> {
        let ran =
            |one: &&Allocator| cases.iter().any(|case| self.runs_of(case.name, one.name).next().is_some());
        ALLOCATORS.iter().filter(ran).collect()
    }

    pub fn runs_of(&self, case: &str, allocator: &str) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |run| run.case == case && run.allocator == allocator)
    }

    pub fn failures(&self) -> impl Iterator<Item = (&Run, &String)> {
        self.runs.iter().filter_map(|run| Some((run, run.outcome.as_ref().err()?)))
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name"));
    let model = model.unwrap_or("unknown").trim_start_matches(['\t', ':', ' ']);
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let kernel = read("/proc/sys/kernel/osrelease");
    let huge_pages = read("/sys/kernel/mm/transparent_hugepage/enabled");
    let huge_pages = huge_pages.split(['[', ']']).nth(1).unwrap_or("absent");
    format!("{model}, {cpus} CPUs, Linux {}, transparent huge pages: {huge_pages}", kernel.trim())
}
