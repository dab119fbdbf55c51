//! The project's targets, each marked met or missed. One that was not measured is left out.

use catalog::Group::{
    self, ApplicationPeaks, Applications, CPatterns, InStep, LargeStores, PatternPeaks, Patterns, Preloaded,
    Recurring, Stores,
};
use catalog::figures::{AFTER_MIB, BEFORE_MIB, FAULTS, PEAK_MIB, RESULT, SECONDS, SLOWDOWN, SOON_MIB};

use super::random::{KINDS, Programs};
use super::table::Table;
use crate::allocators::{
    BASELINE, DEFAULT, GLIBC, HUGEPAGE, JEMALLOC, NO_UPKEEP, PER_THREAD, PROFILING, TCMALLOC,
};
use crate::cases::{self, AGED_HEAP, Case, IDLE_THREADS, SHORT_PROGRAM, SPIKE};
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
    KINDS.into_iter().for_each(|kind| targets.random_programs(kind));
    targets.stores();
    targets.stranded();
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
    let figure = match to.figure {
        RESULT => "",
        PEAK_MIB => "peak ",
        SECONDS => "time ",
        _ => "size ",
    };
    format!("{figure}/ {baseline}")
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

    fn check_each(&mut self, groups: &[Group], to: Comparison, limit: f64) {
        self.check_among(self.results.cases_in(groups), to, limit);
    }

    /// Lists the worst of `cases`, and the next few that miss.
    fn check_among(&mut self, cases: Vec<&Case>, to: Comparison, limit: f64) {
        const LISTED: usize = 5;
        let cases = cases.into_iter();
        let ratio = |case| Some((self.results.ratio(case, DEFAULT, to)?.ratio, case));
        let mut ratios: Vec<_> = cases.filter_map(ratio).collect();
        ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
        let misses = ratios.iter().filter(|(ratio, _)| *ratio > limit || ratio.is_nan()).count();
        for (_, case) in ratios.iter().take(misses.clamp(1, LISTED)) {
            self.check_ratio(DEFAULT, &case.name, to, limit);
        }
        if misses > LISTED {
            let measure = format!("more such rows above {limit:.2}");
            self.check_figure(DEFAULT, &measure, Some((misses - LISTED) as f64), 0.0);
        }
    }

    fn speed(&mut self) {
        self.check_mean(DEFAULT, "applications", &[Applications], TO_BEST, 0.95);
        self.check_each(&[Applications], TO_BEST, 1.02);
        self.check_mean(DEFAULT, "applications", &[Applications], TO_BEST.against(BASELINE), 1.01);
        self.check_each(&[Applications], TO_BEST.against(BASELINE), 1.01);
        self.check_each(&[InStep], TO_BEST.against(JEMALLOC), 1.15);
        self.settled_faults();
        self.check_mean(DEFAULT, "patterns", &[Patterns], TO_BEST, 0.85);
        let (brief, others) =
            self.results.cases_in(&[Patterns]).into_iter().partition(|case| case.name == "large-brief");
        self.check_among(others, TO_BEST, 1.15);
        self.check_among(brief, TO_BEST, 2.0);
        self.check_mean(DEFAULT, "real programs", &[Preloaded], TO_BEST, 0.99);
        self.check_each(&[Preloaded], TO_BEST, 1.05);
        self.check_each(&[CPatterns], TO_BEST, 1.03);
        self.check_ratio(DEFAULT, SHORT_PROGRAM, TO_BEST.against(GLIBC), 1.4);
        self.check_mean(PER_THREAD, "applications", &[Applications], TO_BEST, 1.05);
        for (case, limit) in [("heap-1g", 1.15), ("heap-10g", 1.15), (AGED_HEAP, 1.0)] {
            self.check_ratio(HUGEPAGE, case, TO_BEST.against(DEFAULT), limit);
        }
        self.check_mean(PROFILING, "applications", &[Applications], TO_BEST.against(DEFAULT), 1.01);
        self.check_ratio(PROFILING, "c-small", TO_BEST.against(DEFAULT), 1.15);
        self.check_ratio(PROFILING, "pair-64", TO_BEST.against(DEFAULT), 1.15);
        self.check_ratio(DEFAULT, "churn", TO_BEST.against(NO_UPKEEP), 1.02);
    }

    fn settled_faults(&mut self) {
        let results = self.results;
        let mut cases = results.cases_in(&[Applications]);
        cases.retain(|case| results.runs_of(&case.name, DEFAULT).any(|run| !run.turns.is_empty()));
        let faults =
            cases.iter().filter_map(|case| Some((results.median(&case.name, DEFAULT, FAULTS)?, case)));
        if let Some((faults, case)) = faults.max_by(|a, b| a.0.total_cmp(&b.0)) {
            self.check_figure(
                DEFAULT,
                &format!("{}, faults in a settled turn", case.name),
                Some(faults),
                20.0,
            );
        }
    }

    fn random_programs(&mut self, (kind, short, long): (&str, Group, Group)) {
        let ours = Programs { results: self.results, allocator: DEFAULT };
        let (short, long) = (self.results.cases_in(&[short]), self.results.cases_in(&[long]));
        for (measure, figure, limit) in [
            ("that peak too high", ours.misses(&short), 0.0),
            ("whose waste grows with their length", ours.misses(&long), 0.0),
            ("peak / leaner peer", ours.peak_over_leaner(&short), 1.10),
            ("CPU time / glibc", ours.cpu_over(&short, GLIBC), 1.0),
            ("CPU time / jemalloc", ours.cpu_over(&short, JEMALLOC), 1.0),
        ] {
            self.check_figure(DEFAULT, &format!("programs with {kind} {measure}"), figure, limit);
        }
    }

    fn stores(&mut self) {
        let time = Comparison { figure: SECONDS, ..TO_BEST };
        for (group, label) in [(Stores, "stores"), (LargeStores, "stores@10x")] {
            self.check_each(&[group], TO_BEST.against(GLIBC), 1.3);
            self.check_mean(DEFAULT, label, &[group], TO_BEST.against(GLIBC), 1.15);
            self.check_mean(DEFAULT, label, &[group], time.against(GLIBC), 1.0);
            self.check_mean(DEFAULT, label, &[group], time.against(BASELINE), 1.10);
        }
    }

    fn stranded(&mut self) {
        /// What counts as the same size as jemalloc's.
        const AS_JEMALLOC: f64 = 1.05;
        for (case, limit) in [("drift-up@c", 2.0), ("relocated", 1.4)] {
            self.check_figure(DEFAULT, case, self.results.median(case, DEFAULT, RESULT), limit);
        }
        for case in ["tenth-1k", "tenth-2k", "tenth-4k", "tenth-8k"] {
            self.check_ratio(DEFAULT, case, TO_BEST.against(JEMALLOC), AS_JEMALLOC);
        }
        self.check_ratio(DEFAULT, "redis-evicted", TO_BEST.against(JEMALLOC), 1.0);
    }

    fn peak(&mut self) {
        self.check_each(&[ApplicationPeaks], TO_LEANEST, 1.2);
        self.check_mean(DEFAULT, "all", &[ApplicationPeaks, PatternPeaks], TO_LEANEST, 1.0);
        for case in ["peak-rayon", "peak-rayon-flat", "peak-medium"] {
            self.check_ratio(DEFAULT, case, TO_BEST.against(JEMALLOC), 1.25);
        }
        for case in ["rayon-sort@peak", "replace-medium@peak", "replace-wide@peak"] {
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
        let soon = Comparison { figure: SOON_MIB, ..TO_BEST };
        self.check_ratio(allocator, IDLE_THREADS, soon.against(TCMALLOC), 1.0);
        self.check_ratio(allocator, "survivors", TO_BEST, 1.0);
        self.check_ratio(allocator, "phases", TO_BEST, 1.0);
    }
}
