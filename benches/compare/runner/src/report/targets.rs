//! The project's targets, each marked met or missed. One that was not measured is left out.

use workloads::Group;
use workloads::Group::{Applications, Patterns, Preloaded};
use workloads::figures::RESULT;

use super::statistics::{Baseline, Comparison, TO_BEST, TO_LEANEST};
use super::table::Table;
use crate::allocators::{DEFAULT, GLIBC, HUGEPAGE, NO_UPKEEP, PER_THREAD, PROFILING, TCMALLOC};
use crate::cases;
use crate::results::Results;

const TIMED: &[Group] = &[Patterns, Applications];

struct Targets<'a> {
    results: &'a Results,
    table: Table,
}

pub fn table(results: &Results) -> Table {
    let mut table = Table::new("Targets");
    table.row("measure", ["figure", "at most", "verdict"].map(String::from));
    let mut targets = Targets { results, table };
    targets.speed();
    targets.peak();
    targets.footprint(DEFAULT);
    targets.footprint(HUGEPAGE);
    targets.table
}

fn to(allocator: &'static str) -> Comparison {
    Comparison { figure: RESULT, baseline: Baseline::Allocator(allocator) }
}

impl Targets<'_> {
    fn check(&mut self, allocator: &str, measure: &str, figure: Option<f64>, limit: f64) {
        let Some(figure) = figure else { return };
        let verdict = if figure <= limit { "met" } else { "MISSED" };
        let figure = if figure.is_nan() { "FAILED".into() } else { format!("{figure:.3}") };
        let cells = [figure, format!("{limit:.2}"), verdict.into()];
        self.table.row(format!("{allocator}: {measure}"), cells);
    }

    fn check_ratio(&mut self, allocator: &str, case: &str, to: Comparison, limit: f64) {
        let baseline = match to.baseline {
            Baseline::Allocator(name) => name,
            _ => "best peer",
        };
        let ratio = self.results.ratio(case, allocator, to);
        self.check(allocator, &format!("{case} / {baseline}"), ratio, limit);
    }

    /// Says so when the mean covers only some of its workloads.
    fn check_mean(&mut self, allocator: &str, measure: &str, groups: &[Group], to: Comparison, limit: f64) {
        let cases = self.results.cases_in(groups);
        let all = cases::all().filter(|case| groups.contains(&case.group)).count();
        let measure = format!("{measure}, mean of {} of {all}", cases.len());
        self.check(allocator, &measure, self.results.mean_ratio(&cases, allocator, to), limit);
    }

    fn speed(&mut self) {
        const ANY_SINGLE: f64 = 1.10;
        self.check_mean(DEFAULT, "time / best peer", TIMED, TO_BEST, 0.90);
        self.check_mean(PER_THREAD, "time / best peer", TIMED, TO_BEST, 1.10);
        self.check_ratio(DEFAULT, "pair-64", TO_BEST, 0.70);

        // The worst workload, and any other that misses.
        let cases = self.results.cases_in(TIMED).into_iter();
        let ratio = |case| Some((self.results.ratio(case, DEFAULT, TO_BEST)?, case));
        let mut ratios: Vec<_> = cases.filter_map(|case| ratio(case.name)).collect();
        ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (rank, (ratio, case)) in ratios.into_iter().enumerate() {
            if rank == 0 || ratio > ANY_SINGLE || ratio.is_nan() {
                let measure = format!("any single one: {case} / best peer");
                self.check(DEFAULT, &measure, Some(ratio), ANY_SINGLE);
            }
        }

        for case in self.results.cases_in(&[Preloaded]) {
            self.check_ratio(DEFAULT, case.name, TO_BEST, 1.03);
        }
        self.check_ratio(DEFAULT, "churn", to(NO_UPKEEP), 1.02);
        self.check_mean(PROFILING, "applications / rseq", &[Applications], to(DEFAULT), 1.03);
    }

    /// Against the one peer that is leanest over all, and against the leanest of each workload.
    fn peak(&mut self) {
        let cases = self.results.cases_in(TIMED);
        let mean = |allocator: &str| self.results.mean_ratio(&cases, allocator, TO_LEANEST);
        let overall = mean(DEFAULT).zip(Baseline::LeanestPeer.lowest(mean));
        let overall = overall.map(|(ours, leanest)| ours / leanest);
        self.check(DEFAULT, "mean peak / that of the leanest peer", overall, 1.0);
        self.check_mean(DEFAULT, "peak / each workload's leanest peer", TIMED, TO_LEANEST, 1.0);
    }

    fn footprint(&mut self, allocator: &str) {
        let results = self.results;
        let start = |allocator| results.median("start", allocator, RESULT);
        let extra = start(allocator).zip(start(GLIBC)).map(|(ours, glibc)| ours - glibc);
        self.check(allocator, "start, MiB above glibc", extra, 1.0);
        for (case, limit) in [
            ("idle-threads", 26.0),
            ("freed-quiet", 24.0),
            ("freed-traffic", 24.0),
            ("overhead-mixed", 1.10),
            ("overhead-8", 1.02),
        ] {
            self.check(allocator, case, results.median(case, allocator, RESULT), limit);
        }
        self.check_ratio(allocator, "idle-threads", to(TCMALLOC), 1.0);
        self.check_ratio(allocator, "survivors", TO_BEST, 1.0);
        self.check_ratio(allocator, "phases", TO_BEST, 1.0);
    }
}
