//! Medians, ratios and geometric means.
//!
//! `None` means not measured. NaN means that a run failed: it spreads through every ratio and mean
//! that it enters, so a crash can never improve a figure or meet a target.

use workloads::Group;
use workloads::figures::{PEAK_MIB, RESULT};

use crate::allocators::{ALLOCATORS, GLIBC};
use crate::cases::Case;
use crate::results::Results;

/// What a figure is divided by.
#[derive(Clone, Copy)]
pub enum Baseline {
    /// The lowest peer.
    BestPeer,
    /// The lowest peer other than glibc.
    LeanestPeer,
    Allocator(&'static str),
}

/// One figure of one case, against a baseline.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub figure: &'static str,
    pub baseline: Baseline,
}

pub const TO_BEST: Comparison = Comparison { figure: RESULT, baseline: Baseline::BestPeer };
pub const TO_LEANEST: Comparison = Comparison { figure: PEAK_MIB, baseline: Baseline::LeanestPeer };

impl Baseline {
    /// The lowest `figure` among the allocators that this baseline stands for. One that failed is
    /// passed over while another did not.
    pub fn lowest(self, figure: impl Fn(&str) -> Option<f64>) -> Option<f64> {
        let candidates = ALLOCATORS.iter().filter(|one| match self {
            Self::BestPeer => one.is_peer(),
            Self::LeanestPeer => one.is_peer() && one.name != GLIBC,
            Self::Allocator(name) => one.name == name,
        });
        candidates.filter_map(|one| figure(one.name)).reduce(f64::min)
    }
}

impl Results {
    /// The cases of `groups` that were run.
    pub(super) fn cases_in(&self, groups: &[Group]) -> Vec<Case> {
        self.cases().filter(|case| groups.contains(&case.group)).collect()
    }

    pub(super) fn median(&self, case: &str, allocator: &str, figure: &str) -> Option<f64> {
        let mut values = Vec::new();
        for run in self.runs_of(case, allocator) {
            match &run.outcome {
                Ok(figures) => values.extend(figures.get(figure)),
                Err(_) => return Some(f64::NAN),
            }
        }
        values.sort_by(f64::total_cmp);
        let upper = *values.get(values.len() / 2)?;
        Some(upper.midpoint(values[(values.len() - 1) / 2]))
    }

    pub(super) fn ratio(&self, case: &str, allocator: &str, to: Comparison) -> Option<f64> {
        let median = |allocator: &str| self.median(case, allocator, to.figure);
        Some(median(allocator)? / to.baseline.lowest(median)?)
    }

    /// The geometric mean of the ratios, if there is one for each of `cases`.
    pub(super) fn mean_ratio(&self, cases: &[Case], allocator: &str, to: Comparison) -> Option<f64> {
        let logarithms = cases.iter().map(|case| self.ratio(case.name, allocator, to).map(f64::ln));
        let sum: f64 = logarithms.sum::<Option<_>>()?;
        (!cases.is_empty()).then(|| (sum / cases.len() as f64).exp())
    }
}
