//! The report's tables.

use workloads::Group::{self, Applications, Footprint, Patterns, Preloaded, Scale, Upkeep};
use workloads::figures::{FLOOR_NS, METADATA_BYTES, P99_US, PEAK_MIB, RESULT};

use super::statistics::{Comparison, TO_BEST, TO_LEANEST};
use super::table::{Table, number};
use super::{scaling, targets};
use crate::allocators::Allocator;
use crate::cases::Case;
use crate::results::Results;

/// Further figures that get a row under a case's result: case, figure, label and divisor.
const DETAILS: [(&str, &str, &str, f64); 4] = [
    ("pair-64", FLOOR_NS, "floor: thread-local list, ns", 1.0),
    ("axum", P99_US, "99th percentile, µs", 1.0),
    ("heap-1g", METADATA_BYTES, "metadata, MiB", 1_048_576.0),
    ("heap-10g", METADATA_BYTES, "metadata, MiB", 1_048_576.0),
];

pub fn tables(results: &Results, markdown: bool) -> String {
    let sections: [(_, &[Group], _); 7] = [
        ("Time per operation", &[Patterns, Applications], TO_BEST),
        (
            "Peak resident size; ratios to the leanest peer other than glibc",
            &[Patterns, Applications],
            TO_LEANEST,
        ),
        ("Preloaded: time (here tcmalloc is gperftools)", &[Preloaded], TO_BEST),
        ("Preloaded: peak resident size", &[Preloaded], TO_LEANEST),
        ("Footprint", &[Footprint], TO_BEST),
        ("Upkeep", &[Upkeep], TO_BEST),
        ("Scale", &[Scale], TO_BEST),
    ];
    let mut text = results.conditions.join("\n") + "\n";
    text += "Medians; lower is better. In brackets, the ratio to the best peer in that row.\n";
    for (title, groups, to) in sections {
        text += &section(results, title, groups, to).render(markdown);
    }
    text += &scaling::table(results).render(markdown);
    text += &targets::table(results).render(markdown);
    if results.failures().next().is_some() {
        text += if markdown { "\n### Failed runs\n\n" } else { "\nFailed runs\n" };
    }
    for (run, error) in results.failures() {
        text += &format!("- {} on {}: {error}\n", run.case, run.allocator);
    }
    text
}

fn section(results: &Results, title: &str, groups: &[Group], to: Comparison) -> Table {
    let cases = results.cases_in(groups);
    let allocators = results.allocators(&cases);
    let mut table = Table::new(title);
    table.row("workload", allocators.iter().map(|one| one.name.to_owned()));
    for case in &cases {
        let unit = if to.figure == PEAK_MIB { "MiB" } else { case.unit };
        let cells = allocators.iter().map(|one| cell(results, case, one, to));
        table.row(format!("{}, {unit}", case.name), cells);
        for (owner, figure, label, divisor) in DETAILS {
            if owner == case.name && to.figure == RESULT {
                let median = |one: &&Allocator| results.median(owner, one.name, figure);
                let cells = allocators.iter().map(|one| number(median(one).map(|n| n / divisor)));
                table.row(format!("  {label}"), cells);
            }
        }
    }
    let means: Vec<_> = allocators.iter().map(|one| results.mean_ratio(&cases, one.name, to)).collect();
    if cases.len() > 1 && groups != [Footprint] && means.iter().any(Option::is_some) {
        table.row("geometric mean of ratios", means.into_iter().map(number));
    }
    table
}

/// The median, and for a variant of ours its ratio too.
fn cell(results: &Results, case: &Case, allocator: &Allocator, to: Comparison) -> String {
    let median = number(results.median(case.name, allocator.name, to.figure));
    match results.ratio(case.name, allocator.name, to) {
        Some(ratio) if !allocator.is_peer() && !ratio.is_nan() => format!("{median} ({ratio:.2})"),
        _ => median,
    }
}
