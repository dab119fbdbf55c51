//! Collects runs as they finish: shows them, and keeps the file of `--store` up to date.

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use catalog::figures::{CPU_SECONDS, RESULT};

use crate::cases::Case;
use crate::options::Options;
use crate::report::number;
use crate::results::{Results, Run};

pub struct Recorder {
    /// The rows that this invocation measures.
    pub results: Results,
    /// The file, and every row in it.
    store: Option<(PathBuf, Results)>,
    conditions: String,
    start: Instant,
}

impl Recorder {
    pub fn new(options: &Options, cases: &[&Case]) -> Result<Self> {
        let (mut results, mut store) = (Results::default(), None);
        if let Some(path) = &options.store {
            let stored = if path.exists() { Results::load(path)? } else { Results::default() };
            // A file that cannot be written shows now, and not after the first runs.
            stored.save(path)?;
            if options.append {
                results.rows = stored.rows.clone();
                results.rows.retain(|name, _| cases.iter().any(|case| case.name == *name));
            }
            store = Some((path.clone(), stored));
        }
        let conditions = format!("{}; {}", machine(), options.settings());
        Ok(Self { results, store, conditions, start: Instant::now() })
    }

    pub fn record(&mut self, case: &Case, runs: Vec<Run>) -> Result<()> {
        eprint!("[{:>4}s] {:<22}", self.start.elapsed().as_secs(), case.name);
        for run in &runs {
            eprint!(
                " {}={}",
                run.allocator,
                number(if run.outcome.is_ok() { run.figure(RESULT) } else { Some(f64::NAN) })
            );
            if case.seed().is_some() {
                eprint!(" ({} s)", number(run.figure(CPU_SECONDS)));
            }
        }
        eprintln!();

        let row = self.results.rows.entry(case.name.clone()).or_default();
        row.runs.extend(runs);
        if !row.conditions.contains(&self.conditions) {
            row.conditions.push(self.conditions.clone());
        }
        if let Some((path, stored)) = &mut self.store {
            stored.rows.insert(case.name.clone(), row.clone());
            stored.save(path)?;
        }
        Ok(())
    }
}

/// The CPUs that this process may use.
pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name"));
    let model = model.unwrap_or("unknown").trim_start_matches(['\t', ':', ' ']);
    let cpus = cpus();
    let kernel = read("/proc/sys/kernel/osrelease");
    let huge_pages = read("/sys/kernel/mm/transparent_hugepage/enabled");
    let huge_pages = huge_pages.split(['[', ']']).nth(1).unwrap_or("absent");
    format!("{model}, {cpus} CPUs, Linux {}, transparent huge pages: {huge_pages}", kernel.trim())
}
