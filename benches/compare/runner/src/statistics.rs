//! Medians, the best peer of a row, and ratios to it.
//!
//! `None` means not measured. NaN means that a run failed: it spreads through every ratio and mean
//! that it enters, so a crash can never improve a figure or meet a target.

use catalog::figures::{PEAK_MIB, RESULT};

use crate::allocators::{BASELINE, GLIBC, is_peer};
use crate::cases::Case;
use crate::estimate::{Estimate, median};
use crate::results::Results;

/// What a figure is divided by.
#[derive(Clone, Copy)]
pub enum Baseline<'a> {
    /// The lowest peer.
    BestPeer,
    /// The lowest peer other than glibc.
    LeanestPeer,
    Allocator(&'a str),
}

/// One figure of one case, against a baseline.
#[derive(Clone, Copy)]
pub struct Comparison<'a> {
    pub figure: &'a str,
    pub baseline: Baseline<'a>,
}

pub const TO_BEST: Comparison = Comparison { figure: RESULT, baseline: Baseline::BestPeer };
pub const TO_LEANEST: Comparison = Comparison { figure: PEAK_MIB, baseline: Baseline::LeanestPeer };

impl<'a> Comparison<'a> {
    pub fn against(self, allocator: &'a str) -> Self {
        Self { baseline: Baseline::Allocator(allocator), ..self }
    }

    /// Times drift with the machine's load, so they are compared round by round. Sizes do not.
    fn is_of_times(self, case: &Case) -> bool {
        self.figure == RESULT && case.is_timed()
    }
}

impl Results {
    pub fn median(&self, case: &str, allocator: &str, figure: &str) -> Option<f64> {
        if self.failed(case, allocator) {
            return Some(f64::NAN);
        }
        median(self.runs_of(case, allocator).filter_map(|run| run.figure(figure)).collect())
    }

    /// The ratio of the two results in each round that both allocators finished. Of a round in turns,
    /// it is the median of the ratios within each turn.
    fn ratios_by_round(&self, case: &str, above: &str, below: &str) -> Vec<f64> {
        let below: Vec<_> = self.runs_of(case, below).collect();
        let ratios = self.runs_of(case, above).filter_map(|run| {
            let other = below.iter().find(|other| other.round == run.round)?;
            let by_turn = run.turns.iter().zip(&other.turns).map(|(above, below)| above / below);
            median(by_turn.collect()).or(Some(run.figure(RESULT)? / other.figure(RESULT)?))
        });
        ratios.collect()
    }

    /// Whether another peer is so clearly faster that more rounds of `peer` would be wasted.
    pub fn is_outrun(&self, case: &str, peer: &str) -> bool {
        // One or two rounds give no useful interval, so they must show a gap beyond any usual noise.
        let in_turns = self.runs_of(case, peer).any(|run| !run.turns.is_empty());
        let (gap_in_one_round, gap_in_each_of_two) = if in_turns { (1.25, 1.1) } else { (2.5, 1.4) };
        let mut others = self.allocators_of(case).into_iter();
        others.any(|other| {
            let sound = is_peer(other) && !self.failed(case, other);
            sound
                && match self.ratios_by_round(case, peer, other)[..] {
                    [only] => only > gap_in_one_round,
                    [first, second] => first.min(second) > gap_in_each_of_two,
                    ref ratios => {
                        let interval = Estimate::from_samples(ratios).and_then(Estimate::interval);
                        interval.is_some_and(|(low, _)| low > 1.0)
                    }
                }
        })
    }

    /// The allocator that `to` stands for in this row. A peer that failed is passed over.
    pub fn baseline<'a>(&'a self, case: &Case, to: Comparison<'a>) -> Option<&'a str> {
        let mut peers = self.allocators_of(&case.name);
        peers.retain(|one| is_peer(one) && !self.failed(&case.name, one));
        match to.baseline {
            Baseline::Allocator(name) => return Some(name),
            Baseline::LeanestPeer => peers.retain(|&one| one != GLIBC),
            Baseline::BestPeer => {}
        }
        if to.is_of_times(case) {
            peers.retain(|one| !self.is_outrun(&case.name, one));
        }
        let is_lower = |one, other| {
            self.ratio(case, one, to.against(other)).is_some_and(|estimate| estimate.ratio < 1.0)
        };
        peers.into_iter().reduce(|best, next| if is_lower(next, best) { next } else { best })
    }

    pub fn ratio(&self, case: &Case, allocator: &str, to: Comparison) -> Option<Estimate> {
        let baseline = self.baseline(case, to)?;
        let median = |one| self.median(&case.name, one, to.figure);
        let of_medians = median(allocator)? / median(baseline)?;
        if of_medians.is_nan() {
            Some(Estimate::FAILED)
        } else if to.is_of_times(case) {
            Estimate::from_samples(&self.ratios_by_round(&case.name, allocator, baseline))
        } else {
            Some(Estimate::without_interval(of_medians))
        }
    }

    /// The geometric mean of the ratios, if there is one for each of `cases`.
    pub fn mean_ratio(&self, cases: &[&Case], allocator: &str, to: Comparison) -> Option<Estimate> {
        let ratios = cases.iter().map(|case| self.ratio(case, allocator, to));
        Estimate::mean_of(&ratios.collect::<Option<Vec<_>>>()?)
    }

    /// `to` as the user wants it: against the allocator named. Without peers, that is the baseline or
    /// else the first column.
    pub fn as_asked<'a>(
        &'a self,
        to: Comparison<'a>,
        cases: &[&Case],
        named: Option<&'a str>,
    ) -> Comparison<'a> {
        let allocators = self.allocators(cases);
        let first = allocators.first().copied().filter(|first| !is_peer(first));
        let first = first.map(|first| if allocators.contains(&BASELINE) { BASELINE } else { first });
        named.or(first).map_or(to, |allocator| to.against(allocator))
    }
}

#[cfg(test)]
mod tests {
    use catalog::figures::Figures;

    use super::*;
    use crate::cases;
    use crate::results::Run;

    /// The `json` row with these times, round by round. NaN is a crash.
    fn row(times: &[(&str, &[f64])]) -> (Results, &'static Case) {
        let mut results = Results::default();
        let runs = &mut results.rows.entry("json".into()).or_default().runs;
        for &(allocator, times) in times {
            for (round, &time) in times.iter().enumerate() {
                let figures = Figures::from([(RESULT.into(), time)]);
                let outcome = if time.is_nan() { Err(anyhow::anyhow!("crashed")) } else { Ok(figures) };
                runs.push(Run::new(allocator, round, outcome));
            }
        }
        (results, cases::called("json").unwrap())
    }

    #[test]
    fn drift_cancels_and_a_peer_that_left_early_is_not_the_best() {
        let (results, json) =
            row(&[("glibc", &[3.0]), ("mimalloc", &[1.0, 8.0, 10.0]), ("rseq", &[0.5, 4.0, 5.0])]);
        assert_eq!(results.baseline(json, TO_BEST), Some("mimalloc"));
        let (low, high) = results.ratio(json, "rseq", TO_BEST).unwrap().interval().unwrap();
        assert!((low - 0.5).abs() < 1e-9 && (high - 0.5).abs() < 1e-9);
    }

    #[test]
    fn a_peer_stays_in_until_it_has_clearly_lost() {
        let steady = [1.0; 4];
        let (results, _) = row(&[
            ("mimalloc", &steady),
            ("snmalloc", &[1.5, 0.9, 1.2, 1.0]),
            ("glibc", &[1.2, 1.3, 1.2, 1.25]),
        ]);
        assert!(results.is_outrun("json", "glibc"));
        assert!(!results.is_outrun("json", "snmalloc") && !results.is_outrun("json", "mimalloc"));
    }

    #[test]
    fn ratios_are_taken_within_a_turn() {
        let (mut results, json) = row(&[("mimalloc", &[2.0]), ("rseq", &[3.0])]);
        let runs = &mut results.rows.get_mut("json").unwrap().runs;
        runs[0].turns = vec![1.0, 2.0, 6.0];
        runs[1].turns = vec![0.5, 9.0, 3.0];
        assert!((results.ratio(json, "rseq", TO_BEST).unwrap().ratio - 0.5).abs() < 1e-9);
    }

    #[test]
    fn one_crash_spoils_the_ratio() {
        let (results, json) = row(&[("mimalloc", &[1.0, 1.0]), ("rseq", &[0.5, f64::NAN])]);
        assert!(results.ratio(json, "rseq", TO_BEST).unwrap().ratio.is_nan());
    }
}
