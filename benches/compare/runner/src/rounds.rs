//! Runs each case on each allocator, round after round.
//!
//! The runs of one case follow each other closely, so that drift in the machine's speed falls on
//! all allocators alike. Their order rotates, so that none is always first.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use workloads::Group;
use workloads::figures::{self, Figures, RESULT};

use crate::allocators::{ALLOCATORS, Allocator};
use crate::build;
use crate::cases::{self, Case};
use crate::options::{Options, select};
use crate::process::{Process, Trace, clean_command};
use crate::report::number;
use crate::results::{Results, Run};

/// An allocator, with whichever of its two forms the chosen cases need.
struct Entrant {
    allocator: &'static Allocator,
    subject: Option<PathBuf>,
    library: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<Results> {
    let cases = select(cases::all(), &options.workloads, Case::answers_to)?;
    let allocators = select(ALLOCATORS.iter(), &options.allocators, |one, name| one.answers_to(name))?;
    let base = options.base.as_slice();
    let base = (!base.is_empty()).then(|| Results::load(base)).transpose()?;
    let entrants = allocators.into_iter().map(|allocator| Entrant::build(allocator, &cases, options.lto));
    let entrants = entrants.collect::<Result<Vec<_>>>()?;

    let mut steps = Vec::new();
    for round in 0..options.rounds.max(options.footprint_rounds) {
        let due = cases.iter().filter(|case| round < rounds_of(case, options));
        steps.extend(due.map(|case| (usize::from(round), case)));
    }

    let scratch = tempfile::tempdir()?;
    let mut results = Results::new(options);
    let start = Instant::now();
    for (step, &(round, case)) in steps.iter().enumerate() {
        let seconds = start.elapsed().as_secs();
        eprint!("[{}/{} {seconds:>3}s] {:<18}", step + 1, steps.len(), case.name);
        let mut order: Vec<_> = entrants.iter().filter(|one| case.runs_on(one.allocator)).collect();
        let turn = round % order.len().max(1);
        order.rotate_left(turn);
        for entrant in order {
            eprint!(" {}", entrant.allocator.name);
            let (outcome, trace) = match entrant.measure(case, options, scratch.path()) {
                Ok((figures, trace)) => (Ok(figures), trace),
                Err(error) => (Err(format!("{error:#}")), Trace::new()),
            };
            match &outcome {
                Ok(figures) => eprint!("={}", number(Some(figures[RESULT]))),
                Err(_) => eprint!("=FAILED"),
            }
            let (case, allocator) = (case.name.into(), entrant.allocator.name.into());
            results.runs.push(Run { case, allocator, outcome, trace });
        }
        eprintln!();
    }
    if let Some(base) = base {
        results.fill_in_from(base);
    }
    Ok(results)
}

fn rounds_of(case: &Case, options: &Options) -> u16 {
    match case.group {
        Group::Footprint | Group::Scale => options.footprint_rounds,
        _ => options.rounds,
    }
}

impl Entrant {
    fn build(allocator: &'static Allocator, cases: &[Case], lto: bool) -> Result<Self> {
        let needs = |preloaded| {
            let mut cases = cases.iter().filter(|case| case.runs_on(allocator));
            cases.any(|case| case.program.is_some() == preloaded)
        };
        Ok(Self {
            allocator,
            subject: needs(false).then(|| build::subject(allocator, lto)).transpose()?,
            library: needs(true).then(|| build::library(allocator)).transpose()?,
        })
    }

    fn measure(&self, case: &Case, options: &Options, scratch: &Path) -> Result<(Figures, Trace)> {
        let timeout = Duration::from_secs(options.timeout);
        let command = |executable: &Path| {
            let mut command = clean_command(executable, scratch);
            command.envs(self.allocator.env.iter().copied());
            if !self.allocator.is_peer() {
                command.envs(options.env.iter().cloned());
            }
            command
        };
        if let Some(program) = case.program {
            let mut command = command(program.executable.as_ref());
            command.env("LD_PRELOAD", self.library.as_ref().expect("the library is built"));
            return Ok(((program.run)(command, timeout)?, Trace::new()));
        }
        let mut command = command(self.subject.as_ref().expect("the subject is built"));
        let exit = Process::start(command.arg(case.name))?.wait(timeout, case.name == cases::SPIKE)?;
        let figures = figures::parse(&exit.stdout);
        ensure!(figures.contains_key(RESULT), "it printed no result");
        Ok((figures, exit.trace))
    }
}
