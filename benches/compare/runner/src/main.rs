//! Builds the subjects, runs the workloads on them in interleaved rounds, and reports.

mod allocators;
mod build;
mod cases;
mod options;
mod preloaded;
mod process;
mod report;
mod results;
mod rounds;

use std::fs;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::options::Options;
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
        options::print_list();
        return Ok(ExitCode::SUCCESS);
    }
    let results = if options.load.is_empty() { rounds::run(options)? } else { Results::load(&options.load)? };

    print!("{}", report::tables(&results, options.markdown));
    let files: [(_, Render); 3] = [
        (&options.save, Results::to_json),
        (&options.chart, report::ratio_chart),
        (&options.plot, report::spike_plot),
    ];
    for (path, render) in files {
        if let Some(path) = path {
            let written = render(&results).and_then(|text| Ok(fs::write(path, text)?));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(match results.failures().next() {
        None => ExitCode::SUCCESS,
        Some(_) => ExitCode::FAILURE,
    })
}
