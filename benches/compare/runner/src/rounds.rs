//! Runs the timed cases round after round, until their ratios are known well or time is up.
//!
//! A round of a steady case is one set of processes that take turns, and a real program's is one
//! set that gets slices. Other cases get whole runs, which follow each other closely, so that drift in
//! the machine's speed falls on all allocators alike. Their order rotates, so that none is always first.

use std::time::Instant;

use anyhow::Result;
use catalog::Group;

use crate::allocators::{Allocator, is_peer};
use crate::bench::Bench;
use crate::cases::Case;
use crate::options::Options;
use crate::recorder::Recorder;
use crate::results::Results;
use crate::statistics::TO_BEST;
use crate::{docs, slices, turns};

/// Fewer rounds than this can agree by chance.
const LEAST_ROUNDS: usize = 6;
/// The sets of processes that a row in turns or slices gets, unless the user says otherwise.
const SETS: usize = 6;

pub fn run(bench: &Bench, cases: &[&Case], recorder: &mut Recorder) -> Result<()> {
    let options = bench.options;
    let start = Instant::now();
    let mut open = cases.to_vec();
    for pass in 0..options.rounds.unwrap_or(u16::MAX) {
        for case in &open {
            if pass > 0 && options.docs.is_none() && start.elapsed() >= options.budget {
                return Ok(());
            }
            let round = recorder.results.rounds(&case.name);
            let mut order = still_in(bench, case, &recorder.results);
            if !order.is_empty() {
                let turn = round % order.len();
                order.rotate_left(turn);
                let runs = if options.takes_turns(case) {
                    turns::round(bench, case, &order, round)
                } else if case.group == Group::Preloaded {
                    slices::round(bench, case, &order, round)
                } else {
                    order.iter().map(|one| bench.run(case, one, round)).collect()
                };
                recorder.record(case, runs)?;
            }
        }
        let results = &recorder.results;
        let is_finished = |case: &Case| match usize::from(pass) + 1 {
            passes if options.docs.is_some() => options.rounds.is_none() && passes >= docs::rounds(case),
            passes if options.takes_turns(case) || case.group == Group::Preloaded => {
                options.rounds.is_none() && passes >= SETS
            }
            _ => is_settled(case, results, options),
        };
        open.retain(|case| !still_in(bench, case, results).is_empty() && !is_finished(case));
    }
    Ok(())
}

fn still_in<'a>(bench: &'a Bench, case: &Case, results: &Results) -> Vec<&'a Allocator> {
    let mut entrants = bench.entrants(case);
    entrants.retain(|one| {
        let may_leave = one.is_peer()
            && case.group != Group::InStep
            && bench.options.against.as_deref() != Some(one.name);
        !(results.failed(&case.name, one.name) || may_leave && results.is_outrun(&case.name, one.name))
    });
    entrants
}

/// Whether every ratio that the tables show for `case` has a narrow interval.
fn is_settled(case: &Case, results: &Results, options: &Options) -> bool {
    let to = results.as_asked(TO_BEST, &[case], options.against.as_deref());
    let allocators = results.allocators_of(&case.name).into_iter().filter(|one| !is_peer(one));
    let mut margins = allocators.filter_map(|one| results.ratio(case, one, to)?.margin);
    results.rounds(&case.name) >= LEAST_ROUNDS
        && margins.all(|margin| margin.exp_m1() * 100.0 <= options.within)
}
