//! The rows of the report: the subjects' workloads and the preloaded programs, as one list.

use std::sync::LazyLock;
use std::time::Duration;

use catalog::{Group, WORKLOADS, Workload};

use crate::preloaded::{PROGRAMS, Program};

/// The groups and their names, in the order in which they are listed.
pub const GROUPS: [(Group, &str); 11] = [
    (Group::Applications, "applications"),
    (Group::OwnApplications, "applications@own"),
    (Group::Patterns, "patterns"),
    (Group::OwnPatterns, "patterns@own"),
    (Group::CPatterns, "c-patterns"),
    (Group::Preloaded, "preloaded"),
    (Group::Upkeep, "upkeep"),
    (Group::Migration, "migration"),
    (Group::Scale, "scale"),
    (Group::Recurring, "recurring"),
    (Group::Footprint, "footprint"),
];

/// The workload whose resident size is traced for the plot.
pub const SPIKE: &str = "spike";
pub const IDLE_THREADS: &str = "idle-threads";

/// The loops of `programs/patterns.c`.
const C_PATTERNS: [(&str, &str); 2] = [
    ("c-batches", "malloc batches of 16 to 64 B, fill them byte by byte, free them"),
    ("c-small", "a pure loop of free and malloc, 8 to 135 B"),
];

/// The form of an allocator that a case needs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// A subject that links the workloads as another crate.
    Subject,
    /// A subject with the workloads compiled in the crate that has `#[global_allocator]`.
    OwnCrate,
    /// A shared library for `LD_PRELOAD`.
    Library,
}

pub struct Case {
    pub name: String,
    /// The name by which the subject or the C program knows it.
    pub workload: &'static str,
    pub group: Group,
    pub form: Form,
    pub unit: &'static str,
    pub about: &'static str,
    /// What to run, for the preloaded group.
    pub program: Option<&'static Program>,
}

static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let linked = WORKLOADS.iter().map(|one| Case::new(one.name, one.group, one.unit, one.about));
    let in_c = C_PATTERNS.map(|(name, about)| Case::new(name, Group::CPatterns, "ns", about));
    let programs = PROGRAMS
        .iter()
        .map(|one| Case { program: Some(one), ..Case::new(one.name, Group::Preloaded, "ms", one.about) });
    let own = WORKLOADS.iter().filter_map(Case::in_own_crate);
    let mut cases: Vec<_> = linked.chain(own).chain(in_c).chain(programs).collect();
    cases.sort_by_key(|case| GROUPS.iter().position(|&(group, _)| group == case.group));
    cases
});

pub fn all() -> impl Iterator<Item = &'static Case> {
    CASES.iter()
}

pub fn called(name: &str) -> Option<&'static Case> {
    all().find(|case| case.name == name)
}

impl Case {
    fn new(name: &'static str, group: Group, unit: &'static str, about: &'static str) -> Self {
        let preloaded = matches!(group, Group::CPatterns | Group::Preloaded);
        let form = if preloaded { Form::Library } else { Form::Subject };
        Self { name: name.into(), workload: name, group, form, unit, about, program: None }
    }

    fn in_own_crate(workload: &Workload) -> Option<Self> {
        let group = match workload.group {
            Group::Applications => Group::OwnApplications,
            // This one is about what inlining does to drop code, so it counts among the patterns.
            Group::Patterns if workload.name == "json-drop" => Group::Patterns,
            Group::Patterns => Group::OwnPatterns,
            _ => return None,
        };
        let linked = Self::new(workload.name, group, workload.unit, workload.about);
        Some(Self { name: format!("{}@own", workload.name), form: Form::OwnCrate, ..linked })
    }

    pub fn answers_to(&self, name: &str) -> bool {
        match name.strip_suffix('*') {
            Some(prefix) => self.name.starts_with(prefix) && self.form != Form::OwnCrate,
            None if name == "all" => !matches!(self.group, Group::Scale | Group::OwnPatterns),
            None => name == self.name || GROUPS.contains(&(self.group, name)),
        }
    }

    /// Whether its runs are so long that it gets a fixed number of rounds.
    pub fn is_about_memory(&self) -> bool {
        matches!(self.group, Group::Scale | Group::Recurring | Group::Footprint)
    }

    /// The time from one run of a recurring job to the next, which its name gives.
    pub fn period(&self) -> Option<Duration> {
        let seconds = self.name.strip_prefix("every-")?.strip_suffix('s')?;
        seconds.parse().ok().map(Duration::from_secs)
    }
}
