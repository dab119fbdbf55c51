//! What the random programs show, summed up over the seeds.

use catalog::Group::{LongRandom, Random};
use catalog::figures::{CPU_SECONDS, FAULTS, RESULT};

use super::table::{Table, number};
use crate::allocators::{GLIBC, JEMALLOC, is_peer};
use crate::cases::Case;
use crate::estimate::geometric_mean;
use crate::results::Results;

/// A peak may be this many times the larger of the two peers', plus [`ALLOWANCE_MIB`].
const MOST_OVER_PEERS: f64 = 1.25;
/// A run ten times as long meets rarer coincidences, so only a peak above this many times the short
/// run's, plus [`ALLOWANCE_MIB`], counts as growth.
const MOST_GROWTH: f64 = 1.10;
const ALLOWANCE_MIB: f64 = 8.0;
/// The most programs that a table lists one by one.
const LISTED: usize = 12;

/// One allocator's runs of the random programs.
pub struct Programs<'a> {
    pub results: &'a Results,
    pub allocator: &'a str,
}

impl Programs<'_> {
    fn own(&self, name: &str, figure: &str) -> Option<f64> {
        self.results.median(name, self.allocator, figure)
    }

    fn of_peers(&self, case: &Case, choose: fn(f64, f64) -> f64) -> Option<f64> {
        let peak = |peer| self.results.median(&case.name, peer, RESULT);
        Some(choose(peak(GLIBC)?, peak(JEMALLOC)?))
    }

    /// The peak over what is allowed.
    fn excess(&self, case: &Case) -> Option<f64> {
        let allowed = match case.name.strip_suffix("@long") {
            Some(short) => MOST_GROWTH * self.own(short, RESULT)?,
            None => MOST_OVER_PEERS * self.of_peers(case, f64::max)?,
        };
        Some(self.own(&case.name, RESULT)? / (allowed + ALLOWANCE_MIB))
    }

    /// How many of `cases` peak above what is allowed, or fail.
    pub fn misses(&self, cases: &[&Case]) -> Option<f64> {
        let missed =
            |case: &&Case| self.excess(case).map(|excess| f64::from(excess > 1.0 || excess.is_nan()));
        cases.iter().filter_map(missed).reduce(|sum, one| sum + one)
    }

    pub fn peak_over_leaner(&self, cases: &[&Case]) -> Option<f64> {
        let ratio = |case: &&Case| Some(self.own(&case.name, RESULT)? / self.of_peers(case, f64::min)?);
        geometric_mean(cases.iter().filter_map(ratio))
    }

    pub fn cpu_over(&self, cases: &[&Case], peer: &str) -> Option<f64> {
        let of_peer = |case: &Case| self.results.median(&case.name, peer, CPU_SECONDS);
        geometric_mean(
            cases.iter().filter_map(|case| Some(self.own(&case.name, CPU_SECONDS)? / of_peer(case)?)),
        )
    }

    fn total(&self, cases: &[&Case], figure: &str) -> Option<f64> {
        cases.iter().map(|case| self.own(&case.name, figure)).sum()
    }
}

pub fn tables(results: &Results) -> [Table; 2] {
    let (short, long) = (results.cases_in(&[Random]), results.cases_in(&[LongRandom]));
    let all = [&short[..], &long].concat();
    let columns: Vec<_> =
        results.allocators(&all).into_iter().map(|allocator| Programs { results, allocator }).collect();
    let names = || columns.iter().map(|one| one.allocator.to_owned());

    let mut summary = Table::new(&format!("{} random programs, preloaded", short.len()));
    summary.row("measure", names());
    let mut row = |label: &str, decimals: usize, value: &dyn Fn(&Programs) -> Option<f64>| {
        if !short.is_empty() && columns.iter().any(|one| value(one).is_some()) {
            let cell = |one| value(one).map_or("-".into(), |value| format!("{value:.decimals$}"));
            summary.row(label, columns.iter().map(cell));
        }
    };
    row("peak over the leaner peer's, geometric mean", 3, &|one| one.peak_over_leaner(&short));
    let above = format!("peaks above {MOST_OVER_PEERS} times the larger peer's plus {ALLOWANCE_MIB} MiB");
    row(&above, 0, &|one| one.misses(&short));
    row(&format!("peaks that grow at ten times the length, of {}", long.len()), 0, &|one| one.misses(&long));
    row("CPU time over glibc's, geometric mean", 2, &|one| one.cpu_over(&short, GLIBC));
    row("CPU seconds in all", 1, &|one| one.total(&short, CPU_SECONDS));
    row("thousands of page faults in all", 0, &|one| Some(one.total(&short, FAULTS)? / 1e3));

    let worst_excess = |case: &Case| {
        let ours = columns.iter().filter(|one| !is_peer(one.allocator));
        ours.filter_map(|one| one.excess(case)).fold(0.0, f64::max)
    };
    let mut listed: Vec<_> = all.iter().map(|case| (worst_excess(case), case)).collect();
    listed.retain(|&(excess, _)| excess > 1.0 || all.len() <= LISTED);
    listed.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut worst = Table::new("The worst random programs: peak in MiB (CPU seconds, thousands of faults)");
    worst.row("program", names());
    for (_, case) in listed.iter().take(LISTED) {
        let cell = |one: &Programs| {
            let [peak, cpu, faults] = [RESULT, CPU_SECONDS, FAULTS].map(|figure| one.own(&case.name, figure));
            Some(format!("{} ({}, {:.0})", number(peak), number(cpu), faults? / 1e3))
        };
        worst.row(&case.name, columns.iter().map(|one| cell(one).unwrap_or("-".into())));
    }
    if let Some(rest) = listed.get(LISTED..).filter(|rest| !rest.is_empty()) {
        let names: Vec<_> = rest.iter().map(|(_, case)| &case.name[..]).collect();
        worst.note = format!("Also too large: {}.", names.join(", "));
    }
    [summary, worst]
}
