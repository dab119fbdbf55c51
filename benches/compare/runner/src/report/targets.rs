//! The project's targets, each marked met or missed. One that was not measured is left out.

use catalog::Group::{self, Applications, CPatterns, OwnApplications, Patterns, Preloaded, Recurring};
use catalog::figures::{AFTER_MIB, BEFORE_MIB, RESULT, SLOWDOWN};

use super::table::Table;
use crate::allocators::{DEFAULT, GLIBC, HUGEPAGE, JEMALLOC, NO_UPKEEP, PER_THREAD, PROFILING, TCMALLOC};
use crate::cases::{self, IDLE_THREADS, SPIKE};
use crate::estimate::Estimate;
use crate::results::Results;
use crate::statistics::{Baseline, Comparison, TO_BEST, TO_LEANEST};

struct Targets<'a> {
    results: &'a Results,
    table: Table,
}

pub fn table(results: &Results) -> Table {
    let mut table = Table::new("Targets");
    table.row("measure", ["figure", "95% interval", "at most", "verdict"].map(String::from));
    let mut targets = Targets { results, table };
    targets.speed();
    targets.peak();
    targets.rhythm();
    targets.footprint(DEFAULT);
    targets.footprint(HUGEPAGE);
    targets.table
}

fn describe(to: Comparison<'_>) -> String {
    let baseline = match to.baseline {
        Baseline::BestPeer => "best peer",
        Baseline::LeanestPeer => "leanest peer",
        Baseline::Allocator(name) => name,
    };
    format!("{}/ {baseline}", if to.figure == RESULT { "" } else { "peak " })
}

impl Targets<'_> {
    fn check(&mut self, allocator: &str, measure: &str, estimate: Option<Estimate>, limit: f64) {
        let Some(estimate) = estimate else { return };
        let (figure, interval) = (estimate.ratio, estimate.interval());
        let mut verdict = String::from(if figure <= limit { "met" } else { "MISSED" });
        if interval.is_some_and(|(low, high)| (low..high).contains(&limit)) {
            verdict += ", within noise";
        }
        let figure = if figure.is_nan() { "FAILED".into() } else { format!("{figure:.3}") };
        let interval = interval.map_or("-".into(), |(low, high)| format!("{low:.3}–{high:.3}"));
        self.table.row(format!("{allocator}: {measure}"), [figure, interval, format!("{limit:.2}"), verdict]);
    }

    fn check_figure(&mut self, allocator: &str, measure: &str, figure: Option<f64>, limit: f64) {
        self.check(allocator, measure, figure.map(Estimate::without_interval), limit);
    }

    fn check_ratio(&mut self, allocator: &str, case: &str, to: Comparison, limit: f64) {
        let ratio = self.results.ratio(cases::called(case).expect("the case exists"), allocator, to);
        self.check(allocator, &format!("{case} {}", describe(to)), ratio, limit);
    }

    /// Says so when the mean covers only some of its workloads.
    fn check_mean(&mut self, allocator: &str, label: &str, groups: &[Group], to: Comparison, limit: f64) {
        let cases = self.results.cases_in(groups);
        let all = cases::all().filter(|case| groups.contains(&case.group)).count();
        let measure = format!("{label} {}, mean of {} of {all}", describe(to), cases.len());
        self.check(allocator, &measure, self.results.mean_ratio(&cases, allocator, to), limit);
    }

    /// Lists the worst workload, and any other that misses.
    fn check_each(&mut self, groups: &[Group], to: Comparison, limit: f64) {
        let cases = self.results.cases_in(groups).into_iter();
        let ratio = |case| Some((self.results.ratio(case, DEFAULT, to)?.ratio, case));
        let mut ratios: Vec<_> = cases.filter_map(ratio).collect();
        ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (rank, (ratio, case)) in ratios.into_iter().enumerate() {
            if rank == 0 || ratio > limit || ratio.is_nan() {
                self.check_ratio(DEFAULT, &case.name, to, limit);
            }
        }
    }

    fn speed(&mut self) {
        self.check_mean(DEFAULT, "applications", &[Applications], TO_BEST, 0.95);
        self.check_mean(DEFAULT, "applications@own", &[OwnApplications], TO_BEST, 0.95);
        self.check_each(&[Applications, OwnApplications], TO_BEST, 1.05);
        self.check_mean(DEFAULT, "patterns", &[Patterns, CPatterns], TO_BEST, 0.85);
        self.check_each(&[Patterns, CPatterns], TO_BEST, 1.15);
        self.check_each(&[Preloaded], TO_BEST, 1.0);
        self.check_mean(PER_THREAD, "applications", &[Applications], TO_BEST, 1.10);
        self.check_mean(PER_THREAD, "patterns", &[Patterns, CPatterns], TO_BEST, 1.10);
        self.check_mean(PROFILING, "applications", &[Applications], TO_BEST.against(DEFAULT), 1.01);
        self.check_ratio(PROFILING, "c-small", TO_BEST.against(DEFAULT), 1.15);
        self.check_ratio(PROFILING, "pair-64", TO_BEST.against(DEFAULT), 1.15);
        self.check_ratio(DEFAULT, "churn", TO_BEST.against(NO_UPKEEP), 1.02);
    }

    fn peak(&mut self) {
        self.check_each(&[Applications], TO_LEANEST, 1.25);
        self.check_mean(DEFAULT, "all", &[Applications, Patterns], TO_LEANEST, 1.0);
        for case in ["peak-rayon", "peak-rayon-flat", "peak-medium"] {
            self.check_ratio(DEFAULT, case, TO_BEST.against(JEMALLOC), 1.25);
        }
        for case in ["rayon-sort", "replace-medium", "replace-wide"] {
            self.check_ratio(DEFAULT, case, TO_LEANEST.against(JEMALLOC), 1.25);
        }
    }

    /// Work that comes and goes, or moves.
    fn rhythm(&mut self) {
        /// What counts as being back at the idle size.
        const LEFT_OVER_MIB: f64 = 8.0;
        let results = self.results;
        self.check_each(&[Recurring], TO_BEST, 1.2);
        for case in results.cases_in(&[Recurring]) {
            let size = |figure| results.median(&case.name, DEFAULT, figure);
            let extra = size(AFTER_MIB).zip(size(BEFORE_MIB)).map(|(after, before)| after - before);
            self.check_figure(
                DEFAULT,
                &format!("{}, MiB left after a minute", case.name),
                extra,
                LEFT_OVER_MIB,
            );
        }
        // Cold hardware caches are in this figure too, so it bounds the allocator's share from above.
        let slowdown = results.median("cpu-hopping", DEFAULT, SLOWDOWN);
        self.check_figure(DEFAULT, "cpu-hopping / pinned", slowdown, 1.02);
    }

    fn footprint(&mut self, allocator: &str) {
        let results = self.results;
        let start = |allocator| results.median("start", allocator, RESULT);
        let extra = start(allocator).zip(start(GLIBC)).map(|(ours, glibc)| ours - glibc);
        self.check_figure(allocator, "start, MiB above glibc", extra, 1.0);
        for (case, limit) in [
            (IDLE_THREADS, 26.0),
            (SPIKE, 24.0),
            ("freed-quiet", 24.0),
            ("freed-traffic", 24.0),
            ("freed-quiet-threads", 24.0),
            ("freed-traffic-threads", 24.0),
            ("overhead-mixed", 1.10),
            ("overhead-8", 1.02),
        ] {
            self.check_figure(allocator, case, results.median(case, allocator, RESULT), limit);
        }
        self.check_ratio(allocator, IDLE_THREADS, TO_BEST.against(TCMALLOC), 1.0);
        self.check_ratio(allocator, "survivors", TO_BEST, 1.0);
        self.check_ratio(allocator, "phases", TO_BEST, 1.0);
    }
}
