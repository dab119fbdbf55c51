//! The rows of the report: the subjects' workloads and the preloaded programs, as one list.

use workloads::{Group, WORKLOADS};

use crate::allocators::Allocator;
use crate::preloaded::{PROGRAMS, Program};

pub const GROUPS: [Group; 6] =
    [Group::Patterns, Group::Applications, Group::Preloaded, Group::Footprint, Group::Upkeep, Group::Scale];

/// The workload whose resident size is traced for the plot.
pub const SPIKE: &str = "spike";

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub group: Group,
    pub unit: &'static str,
    pub about: &'static str,
    /// What to run, unless a subject runs the case by its name.
    pub program: Option<&'static Program>,
}

pub fn all() -> impl Iterator<Item = Case> {
    let workloads = WORKLOADS.iter().map(|workload| Case {
        name: workload.name,
        group: workload.group,
        unit: workload.unit,
        about: workload.about,
        program: None,
    });
    workloads.chain(PROGRAMS.iter().map(|program| Case {
        name: program.name,
        group: Group::Preloaded,
        unit: "ms",
        about: program.about,
        program: Some(program),
    }))
}

pub fn group_name(group: Group) -> String {
    format!("{group:?}").to_lowercase()
}

impl Case {
    pub fn answers_to(&self, name: &str) -> bool {
        match name.strip_suffix('*') {
            Some(prefix) => self.name.starts_with(prefix),
            None if name == "all" => self.group != Group::Scale,
            None => name == self.name || name == group_name(self.group),
        }
    }

    pub fn runs_on(&self, allocator: &Allocator) -> bool {
        match self.group {
            Group::Scale => !allocator.is_peer(),
            Group::Preloaded => allocator.can_be_preloaded(),
            _ => true,
        }
    }
}
