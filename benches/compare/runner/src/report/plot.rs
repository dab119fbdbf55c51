//! Resident size over time through a spike, a line for each allocator.

use anyhow::{Result, ensure};
use catalog::SPIKE_FREED_AT;
use catalog::figures::RESULT;

use super::svg::{GRID, Svg, WIDTH, colour};
use crate::allocators::is_peer;
use crate::cases::SPIKE;
use crate::results::{Results, Trace};

const LEFT: f64 = 84.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 88.0;
const BOTTOM: f64 = 380.0;
const MIB_PER_TICK: u32 = 256;

/// The round whose result is the median, so that the line passes through the tables' figure.
fn median_trace<'a>(results: &'a Results, allocator: &str) -> Option<&'a Trace> {
    let runs = results.runs_of(SPIKE, allocator).filter(|run| !run.trace.is_empty());
    let mut runs: Vec<_> = runs.filter_map(|run| Some((run.figure(RESULT)?, &run.trace))).collect();
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    Some(runs.get(runs.len() / 2)?.1)
}

pub fn spike_plot(results: &Results) -> Result<String> {
    let (allocators, traces): (Vec<_>, Vec<_>) = results
        .allocators_of(SPIKE)
        .into_iter()
        .filter_map(|one| Some((one, median_trace(results, one)?)))
        .unzip();
    ensure!(!traces.is_empty(), "the plot needs the `{SPIKE}` workload");

    // The plot ends with the shortest run, so that no exit looks like a release.
    let ends = traces.iter().filter_map(|trace| trace.last());
    let seconds = ends.map(|end| end.0).fold(f64::INFINITY, f64::min).floor().max(1.0);
    let peak = traces.iter().copied().flatten().map(|sample| sample.1).fold(1.0, f64::max);
    let ceiling = (peak as u32).next_multiple_of(MIB_PER_TICK);
    let x_of = |time: f64| LEFT + (RIGHT - LEFT) * time / seconds;
    let y_of = |mib: f64| BOTTOM - (BOTTOM - TOP) * mib / f64::from(ceiling);

    let title =
        format!("Resident size: 1 GiB allocated, then freed at {SPIKE_FREED_AT} s, under light traffic");
    let mut svg = Svg::new(BOTTOM + 36.0, &title, &allocators);
    for mib in (0..=ceiling).step_by(MIB_PER_TICK as usize) {
        let y = y_of(mib.into());
        svg.line([(LEFT, y), (RIGHT, y)], 1.0, GRID);
        svg.text((LEFT - 8.0, y), "end", &format!("{mib} MiB"));
    }
    for second in 0..=seconds as u32 {
        svg.text((x_of(second.into()), BOTTOM + 16.0), "middle", &format!("{second} s"));
    }
    for (allocator, trace) in allocators.into_iter().zip(traces) {
        let shown = trace.iter().filter(|sample| sample.0 <= seconds);
        let width = if is_peer(allocator) { 1.5 } else { 3.0 };
        svg.line(shown.map(|&(time, mib)| (x_of(time), y_of(mib))), width, colour(allocator));
    }
    Ok(svg.finish())
}
