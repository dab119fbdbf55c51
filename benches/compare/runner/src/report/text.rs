//! The report's tables.

use std::collections::BTreeSet;

use catalog::Group::{
    self, ApplicationPeaks, Applications, CPatterns, Footprint, Heaps, InStep, LargeStores, Migration,
    OwnApplications, OwnPatterns, PatternPeaks, Patterns, Preloaded, Recurring, Scale, Scaling, StartUp,
    Stores, Stranded, Upkeep,
};
use catalog::figures::{
    AFTER_MIB, BEFORE_MIB, FAULTS, FLOOR_NS, HUGE_SHARE, METADATA_BYTES, P99_US, PEAK_MIB, PINNED_NS, RESULT,
    SECONDS, SLOWDOWN, SOON_MIB,
};

use super::table::{Table, number, ratio};
use super::{random, targets};
use crate::allocators::{BASELINE, DEFAULT, GLIBC, TWIN, is_peer};
use crate::cases::{AGED_HEAP, Case, IDLE_THREADS, SPIKE};
use crate::estimate::geometric_mean;
use crate::results::Results;
use crate::statistics::{Baseline, Comparison, TO_BEST, TO_LEANEST};

/// What a table's cells hold.
#[derive(Clone, Copy)]
pub enum Cells {
    Ratios(Comparison<'static>),
    Medians(&'static str),
}

const TIMES: Cells = Cells::Ratios(TO_BEST);
const PEAKS: Cells = Cells::Ratios(TO_LEANEST);
const RESULTS: Cells = Cells::Medians(RESULT);

const SECTIONS: [(&str, Group, Cells); 24] = [
    ("Applications: time", Applications, TIMES),
    ("Applications in the allocator's own crate: time", OwnApplications, TIMES),
    ("Applications: peak resident size", ApplicationPeaks, PEAKS),
    ("Patterns: time", Patterns, TIMES),
    ("Patterns in the allocator's own crate: time", OwnPatterns, TIMES),
    ("Patterns: peak resident size", PatternPeaks, PEAKS),
    ("Arrays in step: time", InStep, TIMES),
    ("More and more threads: time", Scaling, TIMES),
    ("C patterns, preloaded (tcmalloc is gperftools): time", CPatterns, TIMES),
    ("Start-up: CPU time", StartUp, TIMES),
    ("Preloaded programs (tcmalloc is gperftools): CPU time", Preloaded, TIMES),
    ("Preloaded programs: peak resident size", Preloaded, PEAKS),
    ("Large and aged heaps: time", Heaps, TIMES),
    ("Steady churn: time", Upkeep, TIMES),
    ("Steady churn: peak resident size", Upkeep, PEAKS),
    ("Changing CPU", Migration, RESULTS),
    ("A recurring job", Recurring, RESULTS),
    ("Footprint", Footprint, RESULTS),
    ("Stores: peak over live bytes", Stores, RESULTS),
    ("Stores: seconds", Stores, Cells::Medians(SECONDS)),
    ("Stores at ten times the size: peak over live bytes", LargeStores, RESULTS),
    ("Stores at ten times the size: seconds", LargeStores, Cells::Medians(SECONDS)),
    ("Stranded memory, preloaded and settled: resident over live bytes", Stranded, RESULTS),
    ("A heap of 10 GiB", Scale, RESULTS),
];

/// Further figures that get a row under a case's result: how its name starts, figure, label, divisor.
const DETAILS: [(&str, &str, &str, f64); 14] = [
    ("pair-64", FLOOR_NS, "floor: thread-local list, ns", 1.0),
    ("axum", P99_US, "99th percentile, µs", 1.0),
    ("cpu-hopping", PINNED_NS, "pinned, ns", 1.0),
    ("cpu-hopping", SLOWDOWN, "hopping, % of pinned", 0.01),
    ("every-", BEFORE_MIB, "before the first, MiB", 1.0),
    ("every-", AFTER_MIB, "a minute after the last, MiB", 1.0),
    (IDLE_THREADS, SOON_MIB, "after 0.2 s, MiB", 1.0),
    (IDLE_THREADS, AFTER_MIB, "settled, MiB", 1.0),
    (SPIKE, AFTER_MIB, "settled, MiB", 1.0),
    ("freed-", AFTER_MIB, "settled, MiB", 1.0),
    ("redis-evicted", PEAK_MIB, "peak, MiB", 1.0),
    (AGED_HEAP, HUGE_SHARE, "in huge pages, %", 0.01),
    (AGED_HEAP, AFTER_MIB, "resident, MiB", 1.0),
    ("heap-", METADATA_BYTES, "metadata, MiB", 1_048_576.0),
];

pub fn tables(results: &Results, against: Option<&str>, markdown: bool) -> String {
    let conditions: BTreeSet<_> = results.rows.values().flat_map(|row| &row.conditions).collect();
    let mut text: String = conditions.into_iter().flat_map(|line| [line, "\n"]).collect();
    text += "Lower is better. `twin` is a second rseq over the first, `faults` are rseq's page faults in a\n\
             settled turn or a real program, and ± is a 95% interval.\n";
    for (title, group, cells) in SECTIONS {
        let cases = results.cases_in(&[group]);
        let style = if markdown { Style::Markdown } else { Style::Terminal };
        text += &Section::new(results, &cases, style).table(title, cells, against).render(markdown);
    }
    let summaries = random::KINDS.map(|kind| random::summary(results, kind, true));
    for table in summaries.into_iter().chain([random::worst(results), targets::table(results)]) {
        text += &table.render(markdown);
    }
    if results.failures().next().is_some() {
        text += if markdown { "\n### Failed runs\n\n" } else { "\nFailed runs\n" };
    }
    for [case, allocator, error] in results.failures() {
        text += &format!("- {case} on {allocator}: {error}\n");
    }
    text
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// With intervals.
    Terminal,
    Markdown,
    /// For the documentation: rows say what they are, and have no faults or mean.
    Page,
}

/// The rows and columns of one table.
pub struct Section<'a> {
    results: &'a Results,
    cases: &'a [&'a Case],
    pub allocators: Vec<&'a str>,
    style: Style,
}

impl<'a> Section<'a> {
    pub fn new(results: &'a Results, cases: &'a [&'a Case], style: Style) -> Self {
        let mut allocators = results.allocators(cases);
        allocators.retain(|&one| one != TWIN);
        Self { results, cases, allocators, style }
    }

    pub fn table(&self, title: &str, cells: Cells, against: Option<&str>) -> Table {
        match cells {
            Cells::Ratios(to) => self.ratios(title, self.results.as_asked(to, self.cases, against)),
            Cells::Medians(figure) => self.medians(title, figure),
        }
    }

    fn cells(&self, cell: impl Fn(&str) -> String) -> Vec<String> {
        self.allocators.iter().map(|one| cell(one)).collect()
    }

    /// The rows that go under `case`, with `indent` empty cells before the allocators'.
    fn details(&self, table: &mut Table, case: &Case, indent: usize) {
        if self.style == Style::Page && ![SPIKE, AGED_HEAP].contains(&&case.name[..]) {
            return;
        }
        for (_, figure, label, divisor) in DETAILS.into_iter().filter(|row| case.name.starts_with(row.0)) {
            let value = |one: &str| Some(self.results.median(&case.name, one, figure)? / divisor);
            if self.allocators.iter().any(|one| value(one).is_some()) {
                let cells = [vec![String::new(); indent], self.cells(|one| number(value(one)))];
                table.row(format!("  {label}"), cells.concat());
            }
        }
    }

    fn medians(&self, title: &str, figure: &str) -> Table {
        let mut table = Table::new(title);
        table.row("workload", self.cells(str::to_owned));
        for case in self.cases {
            let name = if self.style == Style::Page { case.about } else { &case.name };
            let label = if case.unit == "B/B" { name.into() } else { format!("{name}, {}", case.unit) };
            table.row(label, self.cells(|one| number(self.results.median(&case.name, one, figure))));
            self.details(&mut table, case, 0);
        }
        let is_of_stores = self.style != Style::Page
            && self.cases.iter().all(|case| matches!(case.group, Stores | LargeStores));
        for other in
            [GLIBC, BASELINE].into_iter().filter(|other| is_of_stores && self.allocators.contains(other))
        {
            let to = Comparison { figure, baseline: Baseline::Allocator(other) };
            let mean = |one: &str| {
                let ratios = self.cases.iter().filter_map(|case| self.results.ratio(case, one, to));
                number(geometric_mean(ratios.map(|estimate| estimate.ratio)))
            };
            table.row(format!("geometric mean over {other}"), self.cells(mean));
        }
        table
    }

    fn ratios(&self, title: &str, to: Comparison) -> Table {
        let (results, is_of_times) = (self.results, to.figure == RESULT);
        let (baseline, heading) = match to.baseline {
            Baseline::BestPeer => ("the best peer", "best peer"),
            Baseline::LeanestPeer => ("the leanest peer other than glibc", "leanest"),
            Baseline::Allocator(name) => (name, "base"),
        };
        let has_twin = is_of_times && results.allocators(self.cases).contains(&TWIN);
        let runs = self.cases.iter().flat_map(|case| results.runs_of(&case.name, DEFAULT));
        let has_faults =
            is_of_times && self.style != Style::Page && runs.into_iter().any(|run| !run.turns.is_empty());
        let twin = |cases: &[&Case]| results.mean_ratio(cases, TWIN, TO_BEST.against(DEFAULT));
        let mut table = Table::new(&format!("{title}, over that of {baseline}"));
        let row = |first: String, cells: Vec<String>, twin: String, faults: String| {
            [first]
                .into_iter()
                .chain(cells)
                .chain(has_twin.then_some(twin))
                .chain(has_faults.then_some(faults))
        };
        let ratios = |cases: &[&Case]| {
            self.cells(|one| {
                let is_measured_finely = is_of_times && !is_peer(one);
                ratio(
                    results.mean_ratio(cases, one, to),
                    is_measured_finely,
                    is_measured_finely && self.style == Style::Terminal,
                )
            })
        };
        table.row("workload", row(heading.into(), self.cells(str::to_owned), TWIN.into(), "faults".into()));
        for case in self.cases {
            let base = results.baseline(case, to).and_then(|one| results.median(&case.name, one, to.figure));
            let base = format!("{} {}", number(base), if is_of_times { case.unit } else { "MiB" });
            let in_turns = results.runs_of(&case.name, DEFAULT).any(|run| !run.turns.is_empty());
            let faults = results.median(&case.name, DEFAULT, FAULTS).filter(|_| in_turns);
            let faults = faults.map_or("-".into(), |faults| format!("{faults:.0}"));
            let label = case.name.trim_end_matches("@peak");
            table.row(label, row(base, ratios(&[case]), ratio(twin(&[case]), true, false), faults));
            if is_of_times {
                self.details(&mut table, case, 1);
            }
        }
        if self.cases.len() > 1 && self.style != Style::Page {
            let of_twin = ratio(twin(self.cases), true, false);
            table.row("geometric mean", row(String::new(), ratios(self.cases), of_twin, String::new()));
        }
        let error = |cases: &[&Case]| twin(cases).map(|estimate| (estimate.ratio - 1.0).abs() * 100.0);
        let worst = self.cases.chunks(1).filter_map(error).reduce(f64::max);
        if let Some((mean, worst)) =
            error(self.cases).zip(worst).filter(|_| has_twin && self.style != Style::Page)
        {
            table.note =
                format!("The twin's error is {mean:.1}% on the mean, and {worst:.1}% on its worst row.");
        }
        table
    }
}
