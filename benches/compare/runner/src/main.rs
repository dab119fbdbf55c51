//! Builds the subjects, runs the workloads on them in interleaved rounds, and reports.

mod allocators;
mod bench;
mod build;
mod cache;
mod cases;
mod checkout;
mod docs;
mod estimate;
mod libraries;
mod options;
mod overlap;
mod preloaded;
mod process;
mod recorder;
mod redis;
mod report;
mod results;
mod rounds;
mod slices;
mod statistics;
mod turns;

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use testkit::program::Program;

use crate::bench::Bench;
use crate::options::Options;
use crate::recorder::Recorder;
use crate::results::Results;

type Render = fn(&Results) -> Result<String>;

fn main() -> ExitCode {
    compare(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn compare(options: &Options) -> Result<ExitCode> {
    if options.list {
        show(&options::list())?;
        return Ok(ExitCode::SUCCESS);
    }
    if options.describe {
        for case in options.cases()? {
            let (kind, seed) = case.seed().with_context(|| format!("{} is no random program", case.name))?;
            let program = Program::new(kind, seed).length(case.length());
            show(&format!("{}: {program:#?}\nat most {:?}\n", case.name, program.peak()))?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(directory) = &options.build_into {
        Bench::build(options, &options.cases()?)?.copy_into(directory)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut results = if options.load.is_empty() { measure(options)? } else { Results::default() };
    for path in &options.load {
        results.rows.extend(Results::load(path)?.rows);
    }

    show(&report::tables(&results, options.against.as_deref(), options.markdown))?;
    let files: [(_, Render); 4] = [
        (&options.chart, report::ratio_chart),
        (&options.plot, report::spike_plot),
        (&options.stores_chart, report::stores_chart),
        (&options.curves, report::scaling_curves),
    ];
    for (path, render) in files {
        if let Some(path) = path {
            let written = render(&results).and_then(|text| Ok(fs::write(path, text)?));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    if let Some(directory) = &options.docs {
        let stored = options.store.as_deref().map(Results::load).transpose()?;
        docs::update(directory, stored.as_ref().unwrap_or(&results))?;
    }
    Ok(match results.failures().next() {
        None => ExitCode::SUCCESS,
        Some(_) => ExitCode::FAILURE,
    })
}

/// A reader that stops early, as `head` does, is no error.
fn show(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

fn measure(options: &Options) -> Result<Results> {
    let cases = options.cases()?;
    let bench = Bench::build(options, &cases)?;
    let mut recorder = Recorder::new(options, &cases)?;
    let (memory, timed): (Vec<_>, Vec<_>) = cases.into_iter().partition(|case| case.is_about_memory());
    rounds::run(&bench, &timed, &mut recorder)?;
    overlap::run(&bench, &memory, &mut recorder)?;
    Ok(recorder.results)
}
