//! The figures of the documentation. Each stands in a page between `<!-- figures: NAME -->` and
//! `<!-- end -->`, and is replaced there.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use catalog::Group::{
    self, ApplicationPeaks, Applications, CPatterns, Footprint, Heaps, InStep, Patterns, Preloaded, StartUp,
    Stores, Stranded,
};
use catalog::figures::RESULT;

use super::random;
use super::table::{Table, number};
use super::text::{Cells, Section, Style};
use crate::allocators::{ACCOUNTS, DEFAULT, GLIBC, JEMALLOC, PER_THREAD, PROFILING, is_peer};
use crate::results::Results;
use crate::statistics::{Comparison, TO_BEST, TO_LEANEST};

const START: &str = "<!-- figures: ";
const END: &str = "<!-- end -->";
/// A row counts as lost from this ratio on. The noise of a few sets stays below it.
const LOST: f64 = 1.15;

/// `page` with new figures. Those that `results` do not cover stay as they are.
pub fn rewrite(page: &str, results: &Results) -> Result<String> {
    let mut parts = page.split(START);
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once(" -->\n").context("a marker does not end its line")?;
        let (old, rest) =
            rest.split_once(END).with_context(|| format!("the figures `{name}` have no end"))?;
        let new = figures(name, results)?;
        if new.is_empty() {
            eprintln!("not measured, so left as they are: the figures `{name}`");
        }
        let body = if new.is_empty() { old } else { &format!("\n{new}\n") };
        text += &format!("{START}{name} -->\n{body}{END}{rest}");
    }
    Ok(text)
}

fn figures(name: &str, results: &Results) -> Result<String> {
    let section = |group: Group, cells: Cells| {
        let cases = results.cases_in(&[group]);
        let mut section = Section::new(results, &cases, Style::Page);
        section.allocators.retain(|one| ![PER_THREAD, ACCOUNTS, PROFILING].contains(one));
        section.table("", cells, None)
    };
    let table = match name {
        "machine" => {
            let lines = results.rows.values().flat_map(|row| &row.conditions);
            let machines: BTreeSet<_> = lines.filter_map(|line| line.split(';').next()).collect();
            return Ok(machines.iter().map(|machine| format!("> {machine}\n")).collect());
        }
        "summary" => summary(results),
        "applications" => section(Applications, Cells::Ratios(TO_BEST)),
        "variants" => variants(results),
        "real programs" => section(Preloaded, Cells::Ratios(TO_BEST)),
        "stores" => section(Stores, Cells::Medians(RESULT)),
        "stranded" => section(Stranded, Cells::Medians(RESULT)),
        "roles" => random::summary(results, random::KINDS[0], false),
        "phases" => random::summary(results, random::KINDS[1], false),
        "footprint" => section(Footprint, Cells::Medians(RESULT)),
        "back ends" => section(Heaps, Cells::Ratios(TO_BEST)),
        "losses" => losses(results),
        _ => bail!("no figures are called `{name}`"),
    };
    Ok(table.markdown())
}

/// The geometric mean over a group's rows, and the highest of them.
fn mean_and_worst(results: &Results, group: Group, allocator: &str, to: Comparison) -> [String; 2] {
    let cases = results.cases_in(&[group]);
    let ratios = cases.iter().filter_map(|case| Some(results.ratio(case, allocator, to)?.ratio));
    [results.mean_ratio(&cases, allocator, to).map(|mean| mean.ratio), ratios.max_by(f64::total_cmp)]
        .map(number)
}

fn summary(results: &Results) -> Table {
    let rows = [
        ("Rust applications: time over the best peer's", Applications, TO_BEST),
        ("their peak over the leanest peer's, glibc aside", ApplicationPeaks, TO_LEANEST),
        ("real programs, preloaded: CPU time over the best peer's", Preloaded, TO_BEST),
        ("their peak over the leanest peer's, glibc aside", Preloaded, TO_LEANEST),
        ("arrays walked in step: time over jemalloc's", InStep, TO_BEST.against(JEMALLOC)),
        ("allocation patterns in Rust: time over the best peer's", Patterns, TO_BEST),
        ("the same in C", CPatterns, TO_BEST),
        ("a very short program: CPU time over glibc's", StartUp, TO_BEST.against(GLIBC)),
        ("stores whose values change size: peak over glibc's", Stores, TO_BEST.against(GLIBC)),
    ];
    let mut allocators = results.allocators(&results.cases_in(&rows.map(|row| row.1)));
    allocators.retain(|&one| is_peer(one) || one == DEFAULT);
    let mut table = Table::new("");
    table.row("geometric mean", allocators.iter().chain(&["our worst row"]).map(|&name| name.into()));
    for (label, group, to) in rows.into_iter().filter(|row| !results.cases_in(&[row.1]).is_empty()) {
        let cell = |allocator, index: usize| mean_and_worst(results, group, allocator, to)[index].clone();
        table.row(label, allocators.iter().map(|one| cell(one, 0)).chain([cell(DEFAULT, 1)]));
    }
    table
}

fn variants(results: &Results) -> Table {
    let mut table = Table::new("");
    table.row("applications' time over the default's", ["mean", "worst row"].map(String::from));
    let measured = results.allocators(&results.cases_in(&[Applications]));
    for (allocator, label) in [
        (PER_THREAD, "per-thread mode"),
        (ACCOUNTS, "[accounts](accounts.md), with a new child for each thread and task"),
        (PROFILING, "[profiling](profiling.md), with sampling on"),
    ] {
        if measured.contains(&allocator) {
            table.row(label, mean_and_worst(results, Applications, allocator, TO_BEST.against(DEFAULT)));
        }
    }
    table
}

/// The synthetic rows on which a peer is clearly faster, worst first.
fn losses(results: &Results) -> Table {
    let cases = results.cases_in(&[InStep, Patterns, CPatterns]).into_iter();
    let mut lost: Vec<_> =
        cases.filter_map(|case| Some((results.ratio(case, DEFAULT, TO_BEST)?.ratio, case))).collect();
    lost.retain(|&(ratio, _)| ratio >= LOST || ratio.is_nan());
    lost.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut table = Table::new("");
    table.row("workload", ["best peer", "our time over its"].map(String::from));
    for (ratio, case) in lost {
        let best = results.baseline(case, TO_BEST).unwrap_or_default();
        table.row(format!("`{}`: {}", case.name, case.about), [best.into(), number(Some(ratio))]);
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::Run;

    #[test]
    fn only_figures_that_were_measured_are_replaced() {
        let mut results = Results::default();
        let run = Run::new(DEFAULT, 0, Ok([(RESULT.into(), 4.0)].into()));
        results.rows.entry("start".into()).or_default().runs.push(run);
        let page = |footprint| {
            format!("a\n{START}stores -->\nold\n{END}\nb\n{START}footprint -->\n{footprint}{END}\nc\n")
        };
        let table = "\n| workload | rseq |\n|---|---:|\n| resident after one allocation, MiB | 4.00 |\n\n";
        assert_eq!(rewrite(&page("old\n"), &results).unwrap(), page(table));
    }

    #[test]
    fn a_mistyped_marker_is_an_error() {
        assert!(rewrite(&format!("{START}stoers -->\n{END}"), &Results::default()).is_err());
        assert!(rewrite(&format!("{START}stores -->\n"), &Results::default()).is_err());
    }
}
