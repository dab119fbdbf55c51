//! The raw figures of every run, as they are saved and loaded.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use catalog::Group;
use catalog::figures::Figures;
use serde::{Deserialize, Serialize};

use crate::allocators::position;
use crate::cases::{self, Case};

/// Seconds since the start, and resident MiB.
pub type Trace = Vec<(f64, f64)>;

#[derive(Default, Deserialize, Serialize)]
pub struct Results {
    /// By the name of the case. Ratios never cross rows, so each can be measured by itself.
    pub rows: BTreeMap<String, Row>,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Row {
    /// The machine and the settings: a line for each that contributed runs.
    pub conditions: Vec<String>,
    pub runs: Vec<Run>,
}

/// One case on one allocator, once.
#[derive(Clone, Deserialize, Serialize)]
pub struct Run {
    pub allocator: String,
    /// Runs of a row with the same number were made one after another, or in turns.
    pub round: usize,
    /// The figures, or why there are none.
    pub outcome: Result<Figures, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trace: Trace,
    /// The time in each turn that was kept, if it was timed in turns. A run in slices is one turn.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub turns: Vec<f64>,
}

impl Run {
    pub fn new(allocator: &str, round: usize, outcome: Result<Figures>) -> Self {
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        Self { allocator: allocator.into(), round, outcome, trace: Trace::new(), turns: Vec::new() }
    }

    pub fn figure(&self, name: &str) -> Option<f64> {
        self.outcome.as_ref().ok()?.get(name).copied()
    }
}

impl Results {
    pub fn load(path: &Path) -> Result<Self> {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
        read().with_context(|| format!("cannot load {}", path.display()))
    }

    /// Replaces the file in one step, so that an interruption leaves the last one whole.
    pub fn save(&self, path: &Path) -> Result<()> {
        let staged = path.with_added_extension("new");
        let text = serde_json::to_string(self)? + "\n";
        let written = fs::write(&staged, text).and_then(|()| fs::rename(&staged, path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// The cases of `groups` that were run, in the catalog's order.
    pub fn cases_in(&self, groups: &[Group]) -> Vec<&'static Case> {
        let wanted = |case: &&Case| groups.contains(&case.group) && self.rows.contains_key(&case.name);
        cases::all().filter(wanted).collect()
    }

    /// The allocators that ran any of `cases`, in the order of the report's columns.
    pub fn allocators(&self, cases: &[&Case]) -> Vec<&str> {
        in_order(cases.iter().flat_map(|case| self.runs(&case.name)))
    }

    pub fn allocators_of(&self, case: &str) -> Vec<&str> {
        in_order(self.runs(case))
    }

    fn runs<'a>(&'a self, case: &str) -> std::slice::Iter<'a, Run> {
        self.rows.get(case).map_or(&[][..], |row| &row.runs).iter()
    }

    pub fn runs_of<'a>(&'a self, case: &str, allocator: &str) -> impl Iterator<Item = &'a Run> {
        self.runs(case).filter(move |run| run.allocator == allocator)
    }

    pub fn rounds(&self, case: &str) -> usize {
        self.runs(case).map(|run| run.round + 1).max().unwrap_or(0)
    }

    pub fn failed(&self, case: &str, allocator: &str) -> bool {
        self.runs_of(case, allocator).any(|run| run.outcome.is_err())
    }

    /// The case, the allocator and the error of each run that failed.
    pub fn failures(&self) -> impl Iterator<Item = [&String; 3]> {
        self.rows.iter().flat_map(|(case, row)| {
            row.runs.iter().filter_map(move |run| Some([case, &run.allocator, run.outcome.as_ref().err()?]))
        })
    }
}

fn in_order<'a>(runs: impl Iterator<Item = &'a Run>) -> Vec<&'a str> {
    let mut names: Vec<_> = runs.map(|run| &run.allocator[..]).collect();
    names.sort_by_cached_key(|&name| (position(name).unwrap_or(usize::MAX), name));
    names.dedup();
    names
}
