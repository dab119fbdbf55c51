//! Timing in slices: one process of a real program for each allocator, of which one runs at a time.
//!
//! `SIGCONT` and `SIGSTOP` give each a short slice, in a fresh random order, until all have exited.
//! Changes in the machine's speed then fall on all alike, so their CPU times can be compared.

use std::os::unix::process::CommandExt;
use std::time::Duration;

use anyhow::{Result, ensure};
use catalog::figures::{FAULTS, Figures, PEAK_MIB, RESULT};
use testkit::Random;

use crate::allocators::Allocator;
use crate::bench::Bench;
use crate::cases::Case;
use crate::process::{Exit, Process};
use crate::results::Run;

const SLICE: Duration = Duration::from_millis(20);

fn start_stopped(bench: &Bench, case: &Case, allocator: &Allocator) -> Result<Process> {
    // A group of its own lets the signals reach its children, as a compiler's driver has.
    let process = Process::start(bench.command(case, allocator, SLICE).process_group(0))?;
    process.signal_group(libc::SIGSTOP)?;
    Ok(process)
}

/// Returns whether the process has exited.
fn give_slice(process: &Process) -> Result<bool> {
    process.signal_group(libc::SIGCONT)?;
    let has_exited = process.exits_within(SLICE)?;
    process.signal_group(libc::SIGSTOP)?;
    Ok(has_exited)
}

/// Times `case` on one set of processes.
pub fn round(bench: &Bench, case: &Case, allocators: &[&Allocator], round: usize) -> Vec<Run> {
    let timeout = bench.options.timeout;
    let started: Vec<_> = allocators.iter().map(|one| start_stopped(bench, case, one)).collect();
    let (mut running, mut random) = (started.iter().flatten().collect::<Vec<_>>(), Random::new(round as u64));
    while !running.is_empty() {
        running.sort_by_cached_key(|_| random.bits());
        // One that cannot be signalled, or is late, fails when it is waited for.
        running.retain(|process| process.age() < timeout && give_slice(process).is_ok_and(|exited| !exited));
    }
    let exits: Vec<_> = started.into_iter().map(|process| process?.wait(timeout)).collect();
    let outputs: Vec<_> = exits.iter().flatten().map(|exit| exit.stdout.clone()).collect();
    let figures = |exit: Exit| {
        let alike = outputs.iter().filter(|&output| *output == exit.stdout).count();
        ensure!(2 * alike > outputs.len(), "its output differs from the others'");
        let millis = exit.cpu.as_secs_f64() * 1e3;
        let figures = [(RESULT, millis), (PEAK_MIB, exit.peak_mib), (FAULTS, exit.faults as f64)];
        Ok(Figures::from(figures.map(|(name, figure)| (name.into(), figure))))
    };
    let run = |(exit, allocator): (Result<Exit>, &&Allocator)| {
        let run = Run::new(allocator.name, round, exit.and_then(figures));
        Run { turns: run.figure(RESULT).into_iter().collect(), ..run }
    };
    exits.into_iter().zip(allocators).map(run).collect()
}
