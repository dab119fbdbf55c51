//! The chosen allocators, built and ready, and one run of one case on one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use catalog::figures::{self, CPU_SECONDS, FAULTS, Figures, PEAK_MIB, RESULT};
use catalog::{Group, resident};
use tempfile::TempDir;

use crate::allocators::{Allocator, DEFAULT, GLIBC, JEMALLOC, JEMALLOC_BACKGROUND, TWIN};
use crate::cases::{AGED_HEAP, Case, Form, Host, REDIS_EVICTED, SPIKE};
use crate::options::Options;
use crate::process::{Exit, Process, clean_command};
use crate::results::{Run, Trace};
use crate::{build, cache, libraries, preloaded, redis};

pub struct Bench<'a> {
    pub options: &'a Options,
    allocators: Vec<Allocator>,
    files: BTreeMap<(&'static str, Form), PathBuf>,
    hosts: BTreeMap<Host, PathBuf>,
    /// Stands for the sources of the random programs, whose binary changes with much else.
    generator: u64,
    /// Where runs start.
    scratch: TempDir,
}

fn takes_part(allocator: &Allocator, case: &Case, options: &Options) -> bool {
    let is_able = match case.group {
        _ if allocator.name == TWIN => !case.is_about_memory(),
        Group::Heaps | Group::Scale | Group::LongRandom | Group::LongRoles if case.name != AGED_HEAP => {
            !allocator.is_peer()
        }
        Group::Random | Group::Roles | Group::InStep => {
            !allocator.is_peer() || [GLIBC, JEMALLOC].contains(&allocator.name)
        }
        Group::Footprint | Group::Recurring => true,
        _ => allocator.name != JEMALLOC_BACKGROUND,
    };
    is_able && (options.docs.is_none() || crate::docs::shows(allocator, case))
}

impl<'a> Bench<'a> {
    /// Builds the forms of each allocator that `cases` need.
    pub fn build(options: &'a Options, cases: &[&Case]) -> Result<Self> {
        let (allocators, scratch) = (options.allocators()?, tempfile::tempdir()?);
        let (mut files, mut hosts) = (BTreeMap::new(), BTreeMap::new());
        for allocator in &allocators {
            for form in [Form::Subject, Form::OwnCrate, Form::Library] {
                if cases.iter().any(|case| case.form == form && takes_part(allocator, case, options))
                    && let Some(path) = build::provide(allocator.source, form, options.lto)?
                {
                    // Runs use copies, so that a build elsewhere cannot change a subject between rounds.
                    let copy = copy_into(&scratch.path().join(allocator.name), &path)?;
                    let path = copy.unwrap_or(path);
                    if form == Form::Library {
                        libraries::ensure_serves_malloc(&path)?;
                    }
                    files.insert((allocator.name, form), path);
                }
            }
        }
        for host in cases.iter().filter_map(|case| case.host).collect::<BTreeSet<_>>() {
            hosts.insert(host, build::host(host, &scratch.path().join("hosts"))?);
        }
        if cases.iter().any(|case| case.group == Group::Preloaded) {
            preloaded::write_inputs(scratch.path())?;
        }
        Ok(Self { options, allocators, files, hosts, generator: build::generator_fingerprint()?, scratch })
    }

    /// Copies what was built of ours with default settings.
    pub fn copy_into(&self, directory: &Path) -> Result<()> {
        let mut ours = self.files.iter().filter(|((allocator, _), _)| *allocator == DEFAULT);
        ours.try_for_each(|(_, path)| copy_into(directory, path).map(drop))
    }

    /// The allocators that can run `case`.
    pub fn entrants(&self, case: &Case) -> Vec<&Allocator> {
        let is_built = |one: &Allocator| self.files.contains_key(&(one.name, case.form));
        self.allocators.iter().filter(|one| takes_part(one, case, self.options) && is_built(one)).collect()
    }

    /// A whole run with nothing else going on, not even the runner.
    pub fn run(&self, case: &Case, allocator: &Allocator, round: usize) -> Run {
        let (mut command, timeout) =
            (self.command(case, allocator, self.options.seconds), self.options.timeout);
        let outcome = Process::start(&mut command).and_then(|process| printed(process.wait(timeout)?));
        Run::new(allocator.name, round, outcome)
    }

    /// A whole run that the runner watches. `busy` is dropped once the subject rests or exits.
    pub fn watch<T>(&self, case: &Case, allocator: &Allocator, round: usize, busy: T) -> Run {
        let (mut command, timeout) =
            (self.command(case, allocator, self.options.seconds), self.options.timeout);
        let (mut busy, mut trace) = (Some(busy), Trace::new());
        if case.name == REDIS_EVICTED {
            return Run::new(
                allocator.name,
                round,
                redis::drift_and_evict(command, timeout, &mut || busy = None),
            );
        }
        let look = |process: &Process| {
            if busy.is_some() && process.stdout().is_ok_and(|text| text.contains(figures::RESTING)) {
                busy = None;
            }
            if case.name == SPIKE {
                let millis = process.age().as_millis() as f64;
                trace.extend(resident::current_mib(process.id()).map(|mib| (millis / 1e3, mib)));
            }
        };
        let outcome = Process::start(&mut command).and_then(|process| printed(process.watch(timeout, look)?));
        Run { trace, ..Run::new(allocator.name, round, outcome) }
    }

    /// Where a run of a case about memory is kept. Only the peers' are.
    pub fn cache_entry(&self, case: &Case, allocator: &Allocator, round: usize) -> Option<cache::Entry> {
        let command = self.command(case, allocator, self.options.seconds);
        let program = if case.seed().is_some() {
            self.generator
        } else {
            cache::fingerprint(command.get_program().as_ref())
        };
        let recipe =
            format!("{program}{}", if case.name == REDIS_EVICTED { redis::recipe() } else { String::new() });
        allocator.is_peer().then(|| cache::Entry::new(&command, &recipe, round))
    }

    /// The command for a run, or for turns, of this length.
    pub fn command(&self, case: &Case, allocator: &Allocator, length: Duration) -> Command {
        let file = &self.files[&(allocator.name, case.form)];
        let executable: &Path = match (case.program, case.host) {
            ([executable, ..], _) => executable.as_ref(),
            ([], Some(host)) => &self.hosts[&host],
            ([], None) => file,
        };
        let mut command = clean_command(executable, self.scratch.path());
        if let [_, arguments @ ..] = case.program {
            command.args(arguments);
        } else {
            let length = if case.seed().is_some() { case.length() } else { length.as_secs_f64() };
            command.arg(&case.workload).arg(length.to_string());
        }
        if case.form == Form::Library {
            command.env("LD_PRELOAD", file);
        }
        command.envs(allocator.env.iter().chain(&case.env).copied());
        if !allocator.is_peer() {
            command.envs(self.options.env.iter().cloned());
        }
        command
    }
}

/// Returns the copy's path. A system library is only a name for the loader, and is not copied.
fn copy_into(directory: &Path, file: &Path) -> Result<Option<PathBuf>> {
    let copy = file.file_name().filter(|_| file.is_absolute()).map(|name| directory.join(name));
    copy.map(|copy| build::copy(file, &copy).map(|()| copy)).transpose()
}

/// A run that was skipped has no figures.
fn printed(exit: Exit) -> Result<Figures> {
    if exit.stdout.lines().any(|line| line == figures::SKIPPED) {
        return Ok(Figures::new());
    }
    let mut figures = figures::parse(&exit.stdout);
    ensure!(figures.get(RESULT).is_some_and(|result| result.is_finite()), "it printed no result");
    figures.entry(PEAK_MIB.into()).or_insert(exit.peak_mib);
    figures.extend([(CPU_SECONDS.into(), exit.cpu.as_secs_f64()), (FAULTS.into(), exit.faults as f64)]);
    Ok(figures)
}
