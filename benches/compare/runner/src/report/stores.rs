//! A bar for each allocator on each store, as long as its peak over the live bytes.

use anyhow::{Result, ensure};
use catalog::Group::Stores;
use catalog::figures::RESULT;

use super::svg::{GRID, INK, Svg, WIDTH, colour};
use super::table::number;
use crate::results::Results;

const LEFT: f64 = 130.0;
const RIGHT: f64 = WIDTH - 60.0;
const TOP: f64 = 76.0;
/// The height of a bar with its gap, and the further gap between two stores.
const BAR: f64 = 12.0;

pub fn stores_chart(results: &Results) -> Result<String> {
    let mut cases = results.cases_in(&[Stores]);
    cases.retain(|case| case.name == case.workload);
    ensure!(!cases.is_empty(), "the chart needs the `stores` group");
    let allocators = results.allocators(&cases);
    let peak =
        |case: &str, allocator: &str| results.median(case, allocator, RESULT).filter(|peak| peak.is_finite());
    let peaks = cases.iter().flat_map(|case| allocators.iter().filter_map(|one| peak(&case.name, one)));
    let ceiling = peaks.fold(1.0, f64::max).ceil();
    let x_of = |peak: f64| LEFT + (RIGHT - LEFT) * peak / ceiling;
    let store_height = BAR * (allocators.len() + 1) as f64;
    let bottom = TOP + store_height * cases.len() as f64;

    let title = "Stores whose values change size: peak resident size over live bytes (shorter is leaner)";
    let mut svg = Svg::new(bottom + 30.0, title, &allocators);
    for tick in (0..=ceiling as u32).map(f64::from) {
        svg.line([(x_of(tick), TOP), (x_of(tick), bottom)], 1.0, if tick == 1.0 { INK } else { GRID });
        svg.text((x_of(tick), bottom + 14.0), "middle", &format!("{tick}×"));
    }
    for (row, case) in cases.iter().enumerate() {
        let top = TOP + store_height * row as f64;
        svg.text((LEFT - 12.0, top + store_height / 2.0), "end", &case.name);
        for (index, allocator) in allocators.iter().enumerate() {
            let Some(peak) = peak(&case.name, allocator) else { continue };
            let y = top + BAR * (index + 1) as f64;
            svg.line([(LEFT, y), (x_of(peak), y)], BAR - 2.0, colour(allocator));
            svg.text((x_of(peak) + 5.0, y), "start", &number(Some(peak)));
        }
    }
    Ok(svg.finish())
}
