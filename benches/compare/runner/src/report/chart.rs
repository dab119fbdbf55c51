//! A dot for each allocator on each timed workload, placed by its ratio to the best peer. A bar
//! shows the interval of ours.

use anyhow::{Result, ensure};
use catalog::Group::{Applications, CPatterns, InStep, OwnApplications, Patterns, Preloaded};

use super::svg::{GRID, INK, Svg, WIDTH, colour};
use super::table::number;
use crate::allocators::{DEFAULT, TWIN, is_peer};
use crate::results::Results;
use crate::statistics::TO_BEST;

const LEFT: f64 = 210.0;
const RIGHT: f64 = WIDTH - 90.0;
const TOP: f64 = 92.0;
const ROW: f64 = 18.0;
/// The axis is logarithmic. A ratio beyond its ends is drawn on them.
const TICKS: [f64; 9] = [0.25, 0.35, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 4.0];

fn x_of(ratio: f64) -> f64 {
    let [low, .., high] = TICKS;
    LEFT + (RIGHT - LEFT) * (ratio.clamp(low, high) / low).log(high / low)
}

pub fn ratio_chart(results: &Results) -> Result<String> {
    let groups = [
        (Applications, "APPLICATIONS"),
        (OwnApplications, "APPLICATIONS@OWN"),
        (Patterns, "PATTERNS"),
        (InStep, "IN STEP"),
        (CPatterns, "C PATTERNS"),
        (Preloaded, "PRELOADED"),
    ];
    let groups = groups.map(|(group, label)| (results.cases_in(&[group]), label));
    let cases: Vec<_> = groups.iter().flat_map(|group| group.0.clone()).collect();
    let mut allocators = results.allocators(&cases);
    allocators.retain(|&one| one != TWIN);
    ensure!(allocators.iter().any(|one| is_peer(one)), "no peer ran a timed workload");

    // Each group's mean heads its rows. A workload's ratio is the mean over that workload alone.
    let mut rows = Vec::new();
    for (cases, label) in groups.iter().filter(|group| !group.0.is_empty()) {
        rows.push((format!("{label}, mean"), &cases[..]));
        rows.extend(cases.chunks(1).map(|case| (case[0].name.clone(), case)));
    }

    let bottom = TOP + ROW * rows.len() as f64;
    let title = "Time as a ratio to the best peer on each workload (left is faster)";
    let mut svg = Svg::new(bottom + 36.0, title, &allocators);
    for tick in TICKS {
        let (x, colour) = (x_of(tick), if tick == 1.0 { INK } else { GRID });
        svg.line([(x, TOP), (x, bottom)], 1.0, colour);
        let label = match TICKS {
            [low, ..] if tick == low => format!("≤{tick}"),
            [.., high] if tick == high => format!("≥{tick}"),
            _ => tick.to_string(),
        };
        svg.text((x, bottom + 14.0), "middle", &label);
    }
    svg.text((WIDTH - 20.0, TOP - 10.0), "end", DEFAULT);
    for (index, (label, cases)) in rows.iter().enumerate() {
        let y = TOP + ROW * (index as f64 + 0.5);
        let estimate = |allocator| results.mean_ratio(cases, allocator, TO_BEST);
        let ratio = |allocator| estimate(allocator).map(|estimate| estimate.ratio);
        svg.line([(LEFT, y), (RIGHT, y)], 0.5, GRID);
        svg.text((LEFT - 14.0, y), "end", label);
        svg.text((WIDTH - 20.0, y), "end", &number(ratio(DEFAULT)));
        if let Some((low, high)) = estimate(DEFAULT).and_then(|estimate| estimate.interval()) {
            svg.line([(x_of(low), y), (x_of(high), y)], 3.0, colour(DEFAULT));
        }
        for &allocator in &allocators {
            if let Some(ratio) = ratio(allocator).filter(|ratio| !ratio.is_nan()) {
                let radius = if allocator == DEFAULT { 6.0 } else { 4.0 };
                svg.dot((x_of(ratio), y), radius, colour(allocator));
            }
        }
    }
    Ok(svg.finish())
}
