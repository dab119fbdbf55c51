//! The chosen allocators, built and ready, and one run of one case on one of them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use catalog::figures::{self, Figures, PEAK_MIB, RESULT};
use catalog::{Group, resident};
use tempfile::TempDir;

use crate::allocators::{Allocator, JEMALLOC_BACKGROUND};
use crate::build;
use crate::cases::{Case, Form, SPIKE};
use crate::options::Options;
use crate::process::{Exit, Process, clean_command};
use crate::results::{Run, Trace};

pub struct Bench<'a> {
    pub options: &'a Options,
    allocators: Vec<&'static Allocator>,
    files: BTreeMap<(&'static str, Form), PathBuf>,
    c_patterns: Option<PathBuf>,
    /// Where runs start.
    scratch: TempDir,
}

fn takes_part(allocator: &Allocator, case: &Case) -> bool {
    match case.group {
        Group::Scale => !allocator.is_peer(),
        Group::Footprint | Group::Recurring => true,
        _ => allocator.name != JEMALLOC_BACKGROUND,
    }
}

impl<'a> Bench<'a> {
    /// Builds the forms of each allocator that `cases` need.
    pub fn build(options: &'a Options, cases: &[&Case]) -> Result<Self> {
        let allocators = options.allocators()?;
        let scratch = tempfile::tempdir()?;
        let mut files = BTreeMap::new();
        for allocator in &allocators {
            for form in [Form::Subject, Form::OwnCrate, Form::Library] {
                if cases.iter().any(|case| case.form == form && takes_part(allocator, case))
                    && let Some(path) = build::provide(allocator, form, options.lto)?
                {
                    files.insert((allocator.name, form), path);
                }
            }
        }
        let needs_c = cases.iter().any(|case| case.group == Group::CPatterns);
        let c_patterns = needs_c.then(|| build::c_patterns(scratch.path())).transpose()?;
        let mut bench = Self { options, allocators, files, c_patterns, scratch };
        // Runs use copies, so that a build elsewhere cannot change a subject between rounds.
        for ((allocator, _), path) in &mut bench.files {
            if let Some(copy) = copy_into(&bench.scratch.path().join(allocator), path)? {
                *path = copy;
            }
        }
        Ok(bench)
    }

    pub fn copy_into(&self, directory: &Path) -> Result<()> {
        self.files.values().try_for_each(|path| copy_into(directory, path).map(drop))
    }

    /// The allocators that can run `case`.
    pub fn entrants(&self, case: &Case) -> Vec<&'static Allocator> {
        let able =
            |one: &&Allocator| takes_part(one, case) && self.files.contains_key(&(one.name, case.form));
        self.allocators.iter().copied().filter(able).collect()
    }

    /// A run with nothing else going on, not even the runner.
    pub fn run(&self, case: &Case, allocator: &Allocator, round: usize) -> Run {
        let (mut command, timeout) = (self.command(case, allocator), self.options.timeout);
        let outcome = match case.program {
            Some(program) => (program.run)(command, timeout),
            None => Process::start(&mut command).and_then(|process| printed(process.wait(timeout)?)),
        };
        Run::new(allocator.name, round, outcome, Trace::new())
    }

    /// A run that the runner watches. `busy` is dropped once the subject rests or exits.
    pub fn watch<T>(&self, case: &Case, allocator: &Allocator, round: usize, busy: T) -> Run {
        let (mut busy, mut trace) = (Some(busy), Trace::new());
        let look = |process: &Process| {
            if busy.is_some() && process.stdout().is_ok_and(|text| text.contains(figures::RESTING)) {
                busy = None;
            }
            if case.name == SPIKE {
                let millis = process.age().as_millis() as f64;
                trace.extend(resident::current_mib(process.id()).map(|mib| (millis / 1e3, mib)));
            }
        };
        let process = Process::start(&mut self.command(case, allocator));
        let outcome = process.and_then(|process| printed(process.watch(self.options.timeout, look)?));
        Run::new(allocator.name, round, outcome, trace)
    }

    fn command(&self, case: &Case, allocator: &Allocator) -> Command {
        let file = &self.files[&(allocator.name, case.form)];
        let executable: &Path = match (case.program, &self.c_patterns) {
            (Some(program), _) => program.executable.as_ref(),
            (None, Some(patterns)) if case.group == Group::CPatterns => patterns,
            _ => file,
        };
        let mut command = clean_command(executable, self.scratch.path());
        if case.program.is_none() {
            command.arg(case.workload).arg(self.options.seconds.as_secs_f64().to_string());
        }
        if case.form == Form::Library {
            command.env("LD_PRELOAD", file);
        }
        command.envs(allocator.env.iter().copied());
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

fn printed(exit: Exit) -> Result<Figures> {
    let mut figures = figures::parse(&exit.stdout);
    ensure!(figures.get(RESULT).is_some_and(|result| result.is_finite()), "it printed no result");
    figures.entry(PEAK_MIB.into()).or_insert(exit.peak_mib);
    Ok(figures)
}
