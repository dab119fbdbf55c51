//! The report's tables.

use std::collections::BTreeSet;

use catalog::GRACE_SECONDS;
use catalog::Group::{
    self, Applications, CPatterns, Footprint, Migration, OwnApplications, OwnPatterns, Patterns, Preloaded,
    Recurring, Scale, Upkeep,
};
use catalog::figures::{
    AFTER_MIB, BEFORE_MIB, FLOOR_NS, METADATA_BYTES, P99_US, PEAK_MIB, PINNED_NS, RESULT, SLOWDOWN,
};

use super::table::{Table, number, with_interval};
use super::targets;
use crate::allocators::{DEFAULT, is_peer};
use crate::cases::{Case, IDLE_THREADS, SPIKE};
use crate::results::Results;
use crate::statistics::{Baseline, Comparison, TO_BEST, TO_LEANEST};

const SECTIONS: [(&str, Group, Comparison); 15] = [
    ("Applications: time", Applications, TO_BEST),
    ("Applications in the allocator's own crate: time", OwnApplications, TO_BEST),
    ("Applications: peak resident size", Applications, TO_LEANEST),
    ("Patterns: time", Patterns, TO_BEST),
    ("Patterns in the allocator's own crate: time", OwnPatterns, TO_BEST),
    ("Patterns: peak resident size", Patterns, TO_LEANEST),
    ("C patterns, preloaded (tcmalloc is gperftools): time", CPatterns, TO_BEST),
    ("Preloaded programs (tcmalloc is gperftools): time", Preloaded, TO_BEST),
    ("Preloaded programs: peak resident size", Preloaded, TO_LEANEST),
    ("Steady churn: time", Upkeep, TO_BEST),
    ("Steady churn: peak resident size", Upkeep, TO_LEANEST),
    ("Changing CPU: time", Migration, TO_BEST),
    ("A recurring job: time", Recurring, TO_BEST),
    ("Footprint", Footprint, TO_BEST),
    ("Large heaps: time", Scale, TO_BEST),
];

/// Further figures that get a row under a case's result: how its name starts, figure, label, divisor.
const DETAILS: [(&str, &str, &str, f64); 8] = [
    ("pair-64", FLOOR_NS, "floor: thread-local list, ns", 1.0),
    ("axum", P99_US, "99th percentile, µs", 1.0),
    ("cpu-hopping", PINNED_NS, "pinned, ns", 1.0),
    ("cpu-hopping", SLOWDOWN, "hopping, % of pinned", 0.01),
    ("every-", BEFORE_MIB, "before the first, MiB", 1.0),
    ("every-", AFTER_MIB, "a minute after the last, MiB", 1.0),
    (SPIKE, AFTER_MIB, "after 10 s, MiB", 1.0),
    ("heap-", METADATA_BYTES, "metadata, MiB", 1_048_576.0),
];

pub fn tables(results: &Results, against: Option<&str>, markdown: bool) -> String {
    let conditions: BTreeSet<_> = results.rows.values().flat_map(|row| &row.conditions).collect();
    let mut text: String = conditions.into_iter().flat_map(|line| [line, "\n"]).collect();
    text += "Medians; lower is better. In brackets, the ratio and its 95% interval.\n";
    for (title, group, to) in SECTIONS {
        let cases = results.cases_in(&[group]);
        text += &section(results, title, &cases, results.as_asked(to, &cases, against)).render(markdown);
    }
    text += &memory_summary(results).render(markdown);
    text += &targets::table(results).render(markdown);
    if results.failures().next().is_some() {
        text += if markdown { "\n### Failed runs\n\n" } else { "\nFailed runs\n" };
    }
    for [case, allocator, error] in results.failures() {
        text += &format!("- {case} on {allocator}: {error}\n");
    }
    text
}

fn section(results: &Results, title: &str, cases: &[&Case], to: Comparison) -> Table {
    let allocators = results.allocators(cases);
    let baseline = match to.baseline {
        Baseline::BestPeer => "the best peer",
        Baseline::LeanestPeer => "the leanest peer other than glibc",
        Baseline::Allocator(name) => name,
    };
    let mut table = Table::new(&format!("{title}, with ratios to {baseline}"));
    let mut row = |label: String, cell: &dyn Fn(&str) -> String, rounds: String| {
        table.row(label, allocators.iter().map(|one| cell(one)).chain([rounds]));
    };
    row("workload".into(), &str::to_owned, "rounds".into());
    for case in cases {
        let unit = if to.figure == PEAK_MIB { "MiB" } else { case.unit };
        let rounds = results.rounds(&case.name).to_string();
        row(format!("{}, {unit}", case.name), &|one| cell(results, case, one, to), rounds);
        for (owner, figure, label, divisor) in DETAILS {
            if case.name.starts_with(owner) && to.figure == RESULT {
                let cell = |one: &str| number(results.median(&case.name, one, figure).map(|n| n / divisor));
                row(format!("  {label}"), &cell, String::new());
            }
        }
    }
    if cases.len() > 1 && !cases[0].is_about_memory() {
        let mean = |one: &str| match results.mean_ratio(cases, one, to) {
            Some(mean) if shows_ratio(one, to) => with_interval(mean),
            mean => number(mean.map(|mean| mean.ratio)),
        };
        row("geometric mean of ratios".into(), &mean, String::new());
    }
    table
}

fn shows_ratio(allocator: &str, to: Comparison) -> bool {
    !is_peer(allocator) && !matches!(to.baseline, Baseline::Allocator(name) if name == allocator)
}

/// The median, and for a variant of ours its ratio too.
fn cell(results: &Results, case: &Case, allocator: &str, to: Comparison) -> String {
    let median = number(results.median(&case.name, allocator, to.figure));
    match results.ratio(case, allocator, to) {
        Some(estimate) if shows_ratio(allocator, to) && !estimate.ratio.is_nan() => {
            format!("{median} ({})", with_interval(estimate))
        }
        _ => median,
    }
}

/// The README's table. Its spike is the one that the plot draws.
fn memory_summary(results: &Results) -> Table {
    let mut allocators = results.allocators_of(SPIKE);
    allocators.retain(|&one| one == DEFAULT || is_peer(one));
    allocators.sort_by_key(|&one| one != DEFAULT);
    let mut table = Table::new("Memory, for the README");
    table.row("resident MiB", allocators.iter().map(|&one| one.to_owned()));
    for (label, case, figure) in [
        ("1,000 idle threads that each used 2 MiB", IDLE_THREADS, RESULT),
        (&format!("{GRACE_SECONDS} s after freeing a 1 GiB spike"), SPIKE, RESULT),
        ("10 s after", SPIKE, AFTER_MIB),
    ] {
        if !allocators.is_empty() && results.rows.contains_key(case) {
            table.row(label, allocators.iter().map(|one| number(results.median(case, one, figure))));
        }
    }
    table
}
