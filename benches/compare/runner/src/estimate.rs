//! A ratio with its 95% confidence interval.
//!
//! Ratios are averaged as logarithms. The highest and lowest fifth are trimmed, because a shared
//! machine now and then halves the speed of one run. The interval is Tukey and McLaughlin's for a
//! trimmed mean.

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub ratio: f64,
    /// How far the interval reaches each way, as a logarithm. One sample gives none.
    pub margin: Option<f64>,
}

impl Estimate {
    pub const FAILED: Self = Self::without_interval(f64::NAN);

    pub const fn without_interval(ratio: f64) -> Self {
        Self { ratio, margin: None }
    }

    pub fn from_samples(ratios: &[f64]) -> Option<Self> {
        let mut logs: Vec<_> = ratios.iter().map(|ratio| ratio.ln()).collect();
        logs.sort_by(f64::total_cmp);
        let trimmed = logs.len() / 5;
        let kept = &logs[trimmed..logs.len() - trimmed];
        let (&low, &high) = kept.first().zip(kept.last())?;

        // The trimmed samples still count toward the spread, as if they lay at the cuts.
        let clamped: Vec<_> = logs.iter().map(|log| log.max(low).min(high)).collect();
        let centre = mean(&clamped);
        let squares: f64 = clamped.iter().map(|log| (log - centre).powi(2)).sum();
        let freedom = kept.len() - 1;
        let margin =
            (freedom > 0).then(|| student(freedom) * (squares / (kept.len() * freedom) as f64).sqrt());
        Some(Self { ratio: mean(kept).exp(), margin })
    }

    /// The geometric mean of independent estimates.
    pub fn mean_of(estimates: &[Self]) -> Option<Self> {
        let logs: Vec<_> = estimates.iter().map(|one| one.ratio.ln()).collect();
        let squares: Option<f64> = estimates.iter().map(|one| Some(one.margin?.powi(2))).sum();
        let margin = squares.map(|squares| squares.sqrt() / logs.len() as f64);
        (!logs.is_empty()).then(|| Self { ratio: mean(&logs).exp(), margin })
    }

    pub fn interval(self) -> Option<(f64, f64)> {
        let factor = self.margin?.exp();
        Some((self.ratio / factor, self.ratio * factor))
    }
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let logs: Vec<_> = values.into_iter().map(f64::ln).collect();
    (!logs.is_empty()).then(|| mean(&logs).exp())
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Student's t for a two-sided 95% interval. Past the table, the formula is right to within 1%.
fn student(freedom: usize) -> f64 {
    const FIRST: [f64; 8] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306];
    FIRST.get(freedom - 1).copied().unwrap_or(1.96 + 2.6 / freedom as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_samples_get_students_interval() {
        let estimate = Estimate::from_samples(&[0.1, 0.2, 0.3].map(f64::exp)).unwrap();
        assert!((estimate.ratio.ln() - 0.2).abs() < 1e-9);
        assert!((estimate.margin.unwrap() - 0.2484).abs() < 1e-4);
    }

    #[test]
    fn one_wild_round_in_five_changes_nothing() {
        let (low, high) = Estimate::from_samples(&[0.9, 0.9, 7.0, 0.9, 0.9]).unwrap().interval().unwrap();
        assert!((low - 0.9).abs() < 1e-9 && (high - 0.9).abs() < 1e-9);
    }

    #[test]
    fn too_few_samples_claim_nothing() {
        assert!(Estimate::from_samples(&[]).is_none());
        assert!(Estimate::from_samples(&[2.0]).unwrap().interval().is_none());
    }

    #[test]
    fn a_failure_spoils_the_mean() {
        assert!(
            Estimate::mean_of(&[Estimate::without_interval(0.5), Estimate::FAILED]).unwrap().ratio.is_nan()
        );
    }
}
