//! The rows of the report: the subjects' workloads and the preloaded programs, as one list.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use catalog::{Group, STORE_SCALE, STORE_THREADS, THREADS, WORKLOADS, Workload};
use testkit::program::Kind;

use crate::preloaded::PROGRAMS;
use crate::recorder::cpus;
use crate::redis;

/// The groups and their names, in the order in which they are listed and run.
pub const GROUPS: [(Group, &str); 24] = [
    (Group::Applications, "applications"),
    (Group::OwnApplications, "applications@own"),
    (Group::Patterns, "patterns"),
    (Group::OwnPatterns, "patterns@own"),
    (Group::InStep, "in-step"),
    (Group::Scaling, "scaling"),
    (Group::CPatterns, "c-patterns"),
    (Group::StartUp, "start-up"),
    (Group::Preloaded, "preloaded"),
    (Group::Heaps, "heaps"),
    (Group::Upkeep, "upkeep"),
    (Group::Migration, "migration"),
    (Group::Scale, "scale"),
    (Group::Recurring, "recurring"),
    (Group::Footprint, "footprint"),
    (Group::Stranded, "stranded"),
    (Group::ApplicationPeaks, "applications@peak"),
    (Group::PatternPeaks, "patterns@peak"),
    (Group::Stores, "stores"),
    (Group::LargeStores, "stores@10x"),
    (Group::Random, "random"),
    (Group::LongRandom, "random@long"),
    (Group::Roles, "roles"),
    (Group::LongRoles, "roles@long"),
];

/// The groups that run only when they are named.
const ON_REQUEST: [Group; 6] = [
    Group::Scale,
    Group::Scaling,
    Group::OwnPatterns,
    Group::LargeStores,
    Group::LongRandom,
    Group::LongRoles,
];

/// The workload whose resident size is traced for the plot.
pub const SPIKE: &str = "spike";
pub const IDLE_THREADS: &str = "idle-threads";
pub const AGED_HEAP: &str = "aged-heap";
pub const REDIS_EVICTED: &str = "redis-evicted";
pub const SHORT_PROGRAM: &str = "short-program";

/// The seeds of the random programs are below this.
pub const SEEDS: u64 = 2_000;

/// The workloads of the scaling curves, and the variable that gives each its number of threads.
const SCALED: [(&str, &str); 6] = [
    ("threads-1", THREADS),
    ("replace-wide", THREADS),
    ("large-ends", THREADS),
    ("short-lived", THREADS),
    ("rayon-sort", "RAYON_NUM_THREADS"),
    ("tokio-tasks", "TOKIO_WORKER_THREADS"),
];
/// The curves have a point at each power of two up to this, and one at the machine's number of CPUs.
const MOST_THREADS: usize = 1_024;

/// The loops of `programs/patterns.c`.
const C_PATTERNS: [(&str, &str); 7] = [
    ("c-batches", "malloc batches of 16 to 64 B, fill them byte by byte, free them"),
    ("c-small", "a pure loop of free and malloc, 8 to 135 B"),
    ("c-skewed", "a table of 65,536 blocks, with a few hot slots and mostly small sizes"),
    ("c-crossed", "2 threads make batches of 8 B to 16 KiB, and often free each other's"),
    ("c-bignum", "arithmetic in which every result is a new short-lived number"),
    ("c-calloc", "replace zeroed blocks of 8 to 519 B"),
    ("c-memalign", "replace blocks of 8 to 519 B, aligned to 32 to 256"),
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

/// A program of this workspace into which a library is preloaded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    CPatterns,
    /// The subjects' workloads, on `malloc` and `free`.
    OnMalloc,
    /// The random programs.
    Ordinary,
}

#[derive(Clone)]
pub struct Case {
    pub name: String,
    /// The name by which the subject or the host knows it.
    pub workload: String,
    pub group: Group,
    pub form: Form,
    pub host: Option<Host>,
    pub unit: &'static str,
    pub about: &'static str,
    pub env: Vec<(&'static str, &'static str)>,
    /// The number of threads, if it is a point of a scaling curve.
    pub threads: Option<usize>,
    /// The executable and its arguments, if it is a program of the system's. Otherwise it is empty.
    pub program: &'static [&'static str],
}

static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let in_c = |name, group, unit, about| Case::new(name, group, unit, about).hosted(Host::CPatterns);
    let mut cases: Vec<_> = WORKLOADS.iter().flat_map(Case::all_of).collect();
    let counts: BTreeSet<_> = (0..=MOST_THREADS.ilog2()).map(|power| 1 << power).chain([cpus()]).collect();
    for (name, variable) in SCALED {
        let usual = cases.iter().find(|case| case.name == name).expect("the workload exists").clone();
        cases.extend(counts.iter().map(|&count| {
            let case = usual.variant(&format!("@{count}t"), Group::Scaling);
            Case { threads: Some(count), ..case.with(variable, count.to_string().leak()) }
        }));
    }
    cases.extend(C_PATTERNS.map(|(name, about)| in_c(name, Group::CPatterns, "ns", about)));
    cases.push(in_c(SHORT_PROGRAM, Group::StartUp, "µs", "CPU time of a process that allocates 144 KiB"));
    cases.extend(PROGRAMS.iter().map(|one| Case {
        program: one.command,
        env: one.env.into(),
        form: Form::Library,
        ..Case::new(one.name, Group::Preloaded, "ms", one.about)
    }));
    let about = "Redis, settled after its values grew and it evicted from 400 MB to 130";
    let redis = Case::new(REDIS_EVICTED, Group::Stranded, "MiB", about);
    cases.push(Case { program: &[redis::SERVER], form: Form::Library, ..redis });
    for seed in 0..SEEDS {
        for (kind, group, long, about) in [
            ("random", Group::Random, Group::LongRandom, "peak of a random program with phases"),
            ("roles", Group::Roles, Group::LongRoles, "peak of a random program whose roles take turns"),
        ] {
            let case = Case::new(&format!("{kind}-{seed}"), group, "MiB", about).hosted(Host::Ordinary);
            cases.extend([case.variant("@long", long), case]);
        }
    }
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
    fn new(name: &str, group: Group, unit: &'static str, about: &'static str) -> Self {
        let (name, workload, env) = (name.into(), name.into(), Vec::new());
        Self {
            name,
            workload,
            group,
            form: Form::Subject,
            host: None,
            unit,
            about,
            env,
            threads: None,
            program: &[],
        }
    }

    fn hosted(self, host: Host) -> Self {
        Self { form: Form::Library, host: Some(host), ..self }
    }

    fn variant(&self, suffix: &str, group: Group) -> Self {
        Self { name: self.name.clone() + suffix, group, ..self.clone() }
    }

    fn with(mut self, name: &'static str, value: &'static str) -> Self {
        self.env.push((name, value));
        self
    }

    /// The rows that one of the subjects' workloads gives.
    fn all_of(workload: &Workload) -> Vec<Self> {
        let case = Self::new(workload.name, workload.group, workload.unit, workload.about);
        let own = |group| Self { form: Form::OwnCrate, ..case.variant("@own", group) };
        match workload.group {
            Group::Applications => {
                vec![own(Group::OwnApplications), case.variant("@peak", Group::ApplicationPeaks), case]
            }
            Group::Patterns => {
                // This one is about what inlining does to drop code, so it counts among the patterns.
                let group = if case.name == "json-drop" { Group::Patterns } else { Group::OwnPatterns };
                vec![case.clone(), own(group), case.variant("@peak", Group::PatternPeaks)]
            }
            Group::Stranded => vec![case.hosted(Host::OnMalloc)],
            Group::Stores => {
                let forms = [case.clone(), case.variant("@c", Group::Stores).hosted(Host::OnMalloc)];
                let shapes = |one: Self| {
                    let threaded = one.variant("@2t", Group::Stores).with(STORE_THREADS, "2");
                    [one.variant("@10x", Group::LargeStores).with(STORE_SCALE, "10"), one, threaded]
                };
                forms.into_iter().flat_map(shapes).collect()
            }
            _ => vec![case],
        }
    }

    /// A prefix stands for rows without a suffix, unless it has the `@` itself.
    pub fn answers_to(&self, name: &str) -> bool {
        let is_usual = !ON_REQUEST.contains(&self.group);
        match name.strip_suffix('*') {
            Some(prefix) if prefix.contains('@') => self.name.starts_with(prefix) && is_usual,
            Some(prefix) => self.name.starts_with(prefix) && !self.name.contains('@'),
            None if name == "all" => is_usual,
            None => name == self.name || GROUPS.contains(&(self.group, name)),
        }
    }

    /// The kind and the seed, if it is a random program.
    pub fn seed(&self) -> Option<(Kind, u64)> {
        let kind = match self.group {
            Group::Random | Group::LongRandom => Kind::Phases,
            Group::Roles | Group::LongRoles => Kind::Roles,
            _ => return None,
        };
        Some((kind, self.workload.rsplit_once('-')?.1.parse().ok()?))
    }

    /// What multiplies a random program's rounds.
    pub fn length(&self) -> f64 {
        if matches!(self.group, Group::LongRandom | Group::LongRoles) { 10.0 } else { 1.0 }
    }

    /// Whether it gets a fixed number of whole runs, and the peers' runs are cached.
    pub fn is_about_memory(&self) -> bool {
        !self.is_timed() || matches!(self.group, Group::Scale | Group::Recurring)
    }

    /// Whether its result is a time that the report shows.
    pub fn is_timed(&self) -> bool {
        self.unit.ends_with('s') && !matches!(self.group, Group::ApplicationPeaks | Group::PatternPeaks)
    }

    /// Whether it is a steady loop, which can be timed in turns.
    pub fn is_steady(&self) -> bool {
        let is_whole = matches!(self.group, Group::Preloaded | Group::Upkeep | Group::Migration);
        !self.is_about_memory() && !is_whole && self.workload != "slowest-call"
    }

    pub fn nanos_per_unit(&self) -> f64 {
        match self.unit {
            "ms" => 1e6,
            "µs" => 1e3,
            _ => 1.0,
        }
    }

    /// The time from one run of a recurring job to the next, which its name gives.
    pub fn period(&self) -> Option<Duration> {
        let seconds = self.name.strip_prefix("every-")?.strip_suffix('s')?;
        seconds.parse().ok().map(Duration::from_secs)
    }
}
