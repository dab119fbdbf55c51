//! Throughput against the number of threads: a panel for each workload, a line for each allocator.

use anyhow::{Result, ensure};
use catalog::Group::Scaling;
use catalog::figures::RESULT;

use super::svg::{GRID, Point, Svg, WIDTH, colour};
use crate::allocators::{TWIN, is_peer};
use crate::cases::Case;
use crate::results::Results;
use crate::statistics::TO_BEST;

const COLUMNS: usize = 3;
const TOP: f64 = 84.0;
/// A panel with its labels, and the plot within it.
const PANEL: Point = (WIDTH / COLUMNS as f64, 230.0);
const PLOT: Point = (PANEL.0 - 80.0, PANEL.1 - 60.0);

pub fn scaling_curves(results: &Results) -> Result<String> {
    let cases = results.cases_in(&[Scaling]);
    ensure!(!cases.is_empty(), "the curves need the `scaling` group");
    let panels: Vec<_> = cases.chunk_by(|a, b| a.workload == b.workload).collect();
    let mut allocators = results.allocators(&cases);
    allocators.retain(|&one| one != TWIN);

    let title = "Throughput by number of threads, over the best peer's with the fewest (higher is faster)";
    let mut svg = Svg::new(TOP + PANEL.1 * panels.len().div_ceil(COLUMNS) as f64, title, &allocators);
    for (index, cases) in panels.iter().enumerate() {
        let corner =
            (50.0 + PANEL.0 * (index % COLUMNS) as f64, TOP + 16.0 + PANEL.1 * (index / COLUMNS) as f64);
        draw_panel(&mut svg, corner, results, cases, &allocators);
    }
    Ok(svg.finish())
}

/// Both axes are logarithmic, so a workload that scales perfectly gives a straight line.
fn draw_panel(svg: &mut Svg, (left, top): Point, results: &Results, cases: &[&Case], allocators: &[&str]) {
    // Allocators are compared by their ratios within a turn, and only one's time crosses rows.
    let time = |case: &Case, allocator: Option<&str>| {
        let to = results.as_asked(TO_BEST, cases, None);
        let base = results.baseline(case, to)?;
        let ratio = results.ratio(case, allocator.unwrap_or(base), to)?.ratio;
        Some(ratio * results.median(&case.name, base, RESULT)?).filter(|time| time.is_finite())
    };
    let doublings = |case: &Case| Some((case.threads? as f64).log2());
    let curve = |allocator| -> Vec<Point> {
        let point =
            |case| Some((doublings(case)?, (time(cases[0], None)? / time(case, Some(allocator))?).log2()));
        cases.iter().copied().filter_map(point).collect()
    };
    let curves: Vec<_> = allocators.iter().copied().map(curve).collect();
    let points = || curves.iter().flatten();
    let widest = points().map(|point| point.0).fold(1.0, f64::max);
    let lowest = points().map(|point| point.1).fold(0.0, f64::min).floor();
    let highest = points().map(|point| point.1).fold(1.0, f64::max).ceil();
    let place =
        |(x, y): Point| (left + PLOT.0 * x / widest, top + PLOT.1 * (highest - y) / (highest - lowest));

    svg.text((left + PLOT.0 / 2.0, top - 14.0), "middle", &cases[0].workload);
    for power in lowest as i32..=highest as i32 {
        let ends = [0.0, widest].map(|x| place((x, power.into())));
        svg.line(ends, 1.0, GRID);
        let label = if power < 0 { format!("1/{}", 1 << -power) } else { (1 << power).to_string() };
        svg.text((left - 8.0, ends[0].1), "end", &label);
    }
    for (x, threads) in cases.iter().filter_map(|case| doublings(case).zip(case.threads)) {
        svg.text((place((x, lowest)).0, top + PLOT.1 + 14.0), "middle", &threads.to_string());
    }
    for (allocator, curve) in allocators.iter().zip(&curves) {
        let width = if is_peer(allocator) { 1.5 } else { 3.0 };
        svg.line(curve.iter().copied().map(place), width, colour(allocator));
        curve.iter().for_each(|&point| svg.dot(place(point), width + 1.0, colour(allocator)));
    }
}
