//! What the random programs show, summed up over the seeds.

use catalog::Group::{self, LongRandom, LongRoles, Random, Roles};
use catalog::figures::{AFTER_MIB, CPU_SECONDS, FAULTS, RESULT, WRITTEN_MIB};

use super::table::{Table, number};
use crate::allocators::{GLIBC, JEMALLOC, is_peer};
use crate::cases::Case;
use crate::estimate::geometric_mean;
use crate::results::Results;

/// Each kind's name, its group, and that of the same programs with ten times the rounds.
pub const KINDS: [(&str, Group, Group); 2] = [("roles", Roles, LongRoles), ("phases", Random, LongRandom)];

/// A peak may be this many times the larger of the two peers', plus [`ALLOWANCE_MIB`].
const MOST_OVER_PEERS: f64 = 1.25;
/// A run ten times as long meets rarer coincidences, so its peak may be this many times the short
/// run's, plus [`ALLOWANCE_MIB`], before its waste counts as grown.
const MOST_GROWTH: f64 = 1.10;
/// What each further written byte may add to that, since blocks are rounded up and cross pages.
const MOST_PER_WRITTEN: f64 = 1.25;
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

    fn of_peers(&self, case: &Case, figure: &str, choose: fn(f64, f64) -> f64) -> Option<f64> {
        let of = |peer| self.results.median(&case.name, peer, figure);
        Some(choose(of(GLIBC)?, of(JEMALLOC)?))
    }

    /// The peak over what is allowed.
    fn excess(&self, case: &Case) -> Option<f64> {
        let allowed = match case.name.strip_suffix("@long") {
            Some(short) => {
                let more_written = self.own(&case.name, WRITTEN_MIB)? - self.own(short, WRITTEN_MIB)?;
                MOST_GROWTH * self.own(short, RESULT)? + MOST_PER_WRITTEN * more_written
            }
            None => MOST_OVER_PEERS * self.of_peers(case, RESULT, f64::max)?,
        };
        Some(self.own(&case.name, RESULT)? / (allowed + ALLOWANCE_MIB))
    }

    /// How many of `cases` peak above what is allowed, or fail.
    pub fn misses(&self, cases: &[&Case]) -> Option<f64> {
        let missed =
            |case: &&Case| self.excess(case).map(|excess| f64::from(excess > 1.0 || excess.is_nan()));
        cases.iter().filter_map(missed).reduce(|sum, one| sum + one)
    }

    /// Each program's `figure` over `base`.
    fn ratios(&self, cases: &[&Case], figure: &str, base: impl Fn(&Case) -> Option<f64>) -> Vec<f64> {
        cases.iter().filter_map(|case| Some(self.own(&case.name, figure)? / base(case)?)).collect()
    }

    fn over_better_peer(&self, cases: &[&Case], figure: &str) -> Vec<f64> {
        self.ratios(cases, figure, |case| self.of_peers(case, figure, f64::min))
    }

    pub fn peak_over_leaner(&self, cases: &[&Case]) -> Option<f64> {
        geometric_mean(self.over_better_peer(cases, RESULT))
    }

    pub fn cpu_over(&self, cases: &[&Case], peer: &str) -> Option<f64> {
        geometric_mean(
            self.ratios(cases, CPU_SECONDS, |case| self.results.median(&case.name, peer, CPU_SECONDS)),
        )
    }

    fn total(&self, cases: &[&Case], figure: &str) -> Option<f64> {
        cases.iter().map(|case| self.own(&case.name, figure)).reduce(|sum, one| Some(sum? + one?))?
    }
}

fn columns<'a>(results: &'a Results, cases: &[&Case]) -> Vec<Programs<'a>> {
    results.allocators(cases).into_iter().map(|allocator| Programs { results, allocator }).collect()
}

/// The figures of one of [`KINDS`] over all its seeds. Those that guide tuning come only `in_full`.
pub fn summary(results: &Results, (kind, short, long): (&str, Group, Group), in_full: bool) -> Table {
    let (short, long) = (results.cases_in(&[short]), results.cases_in(&[long]));
    let columns = columns(results, &short);
    let mut table = Table::new(&format!("Random programs with {kind}, preloaded"));
    table
        .row(format!("{} programs with {kind}", short.len()), columns.iter().map(|one| one.allocator.into()));
    let mut row = |label: &str, decimals: usize, value: &dyn Fn(&Programs) -> Option<f64>| {
        if columns.iter().any(|one| value(one).is_some()) {
            let cell = |one| value(one).map_or("-".into(), |value| format!("{value:.decimals$}"));
            table.row(label, columns.iter().map(cell));
        }
    };
    row("peak over the leaner peer's", 2, &|one| one.peak_over_leaner(&short));
    row("the worst such ratio", 1, &|one| one.over_better_peer(&short, RESULT).into_iter().reduce(f64::max));
    row("peak over written bytes", 2, &|one| {
        geometric_mean(one.ratios(&short, RESULT, |case| one.own(&case.name, WRITTEN_MIB)))
    });
    let above = format!("peaks above {MOST_OVER_PEERS} times the larger peer's plus {ALLOWANCE_MIB} MiB");
    row(&above, 0, &|one| one.misses(&short).filter(|_| !is_peer(one.allocator)));
    row(&format!("waste grows with ten times the rounds, of {}", long.len()), 0, &|one| one.misses(&long));
    let mut timed = short.clone();
    timed.retain(|case| {
        [GLIBC, JEMALLOC].iter().all(|peer| results.median(&case.name, peer, CPU_SECONDS).is_some())
    });
    row(&format!("CPU time over glibc's, on {} of them", timed.len()), 2, &|one| one.cpu_over(&timed, GLIBC));
    if in_full {
        row("CPU time over the quicker peer's", 2, &|one| {
            geometric_mean(one.over_better_peer(&short, CPU_SECONDS))
        });
        row("size once idle, over the leaner peer's", 2, &|one| {
            geometric_mean(one.over_better_peer(&short, AFTER_MIB))
        });
        row("CPU seconds in all", 1, &|one| one.total(&short, CPU_SECONDS));
        row("thousands of page faults in all", 0, &|one| Some(one.total(&short, FAULTS)? / 1e3));
    }
    table
}

/// The programs whose peaks come nearest to what is allowed, or pass it furthest.
pub fn worst(results: &Results) -> Table {
    let cases = results.cases_in(&[Roles, LongRoles, Random, LongRandom]);
    let columns = columns(results, &cases);
    let worst_excess = |case: &Case| {
        let ours = columns.iter().filter(|one| !is_peer(one.allocator));
        ours.filter_map(|one| one.excess(case)).fold(0.0, f64::max)
    };
    let mut ranked: Vec<_> = cases.iter().map(|case| (worst_excess(case), case)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut table = Table::new("The worst random programs: peak in MiB (CPU seconds, thousands of faults)");
    let names = columns.iter().map(|one| one.allocator);
    table.row("program", ["over limit", "written"].into_iter().chain(names).map(String::from));
    for &(excess, case) in ranked.iter().take(LISTED) {
        let cell = |one: &Programs| {
            let [peak, cpu, faults] = [RESULT, CPU_SECONDS, FAULTS].map(|figure| one.own(&case.name, figure));
            Some(format!("{} ({}, {:.0})", number(peak), number(cpu), faults? / 1e3))
        };
        let written = columns.iter().find_map(|one| one.own(&case.name, WRITTEN_MIB));
        let cells = columns.iter().map(|one| cell(one).unwrap_or("-".into()));
        table.row(&case.name, [Some(excess), written].map(number).into_iter().chain(cells));
    }
    let rest: Vec<_> =
        ranked.iter().skip(LISTED).filter(|one| one.0 > 1.0).map(|one| &one.1.name[..]).collect();
    if !rest.is_empty() {
        table.note = format!("Also too large: {}.", rest.join(", "));
    }
    table
}
