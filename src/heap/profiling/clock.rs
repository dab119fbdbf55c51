//! When to sample, and what a sample stands for.
//!
//! Marks fall on a thread's allocated bytes as a Poisson process, and a block that holds a mark is
//! sampled. The logarithm and exponential are written out so that a preloaded library does not
//! bring libm into every program.

use core::cell::Cell;
use core::f64::consts::LN_2;
use core::ops::{Add, Sub};

use crate::system::local::Clock;
use crate::table::scatter;

/// Blocks and their bytes, as estimated from samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub bytes: i64,
    /// In thousandths, since a sample rarely stands for a whole number of blocks.
    milliblocks: i64,
}

impl Tally {
    /// What one sampled block stands for: itself, divided by the chance that a mark fell on the
    /// `counted` bytes of it.
    pub fn of_sample(size: usize, counted: usize, mean: usize) -> Self {
        let chance = one_minus_exp_of_negative(counted as f64 / mean as f64);
        Self { bytes: (size as f64 / chance + 0.5) as i64, milliblocks: (1000.0 / chance + 0.5) as i64 }
    }

    /// The same blocks, with `size` bytes each.
    pub fn with_size(self, size: usize) -> Self {
        Self { bytes: self.milliblocks.saturating_mul(size as i64) / 1000, ..self }
    }

    pub fn blocks(self) -> i64 {
        (self.milliblocks + 500 * self.milliblocks.signum()) / 1000
    }
}

impl Add for Tally {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            milliblocks: self.milliblocks.wrapping_add(other.milliblocks),
        }
    }
}

impl Sub for Tally {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_sub(other.bytes),
            milliblocks: self.milliblocks.wrapping_sub(other.milliblocks),
        }
    }
}

impl Clock {
    /// Passes over a block, and says whether it holds a mark. A `mean` of zero makes none.
    pub fn pass(&mut self, size: usize, mean: usize, random: &Cell<u64>) -> bool {
        if self.mean != mean {
            *self = Self { mean, left: distance(mean, random) };
        }
        let marked = mean != 0 && self.left < size;
        self.left = if marked { distance(mean, random) } else { self.left.saturating_sub(size) };
        marked
    }
}

/// The bytes before the next mark.
fn distance(mean: usize, random: &Cell<u64>) -> usize {
    random.set(random.get().wrapping_add(0x632b_e59b_d9b4_e019));
    let uniform = ((scatter(scatter(random.get())) >> 11) + 1) as f64 / (1u64 << 53) as f64;
    ((-ln(uniform) * mean as f64) as usize).min(isize::MAX as usize)
}

/// For a positive, normal `x`.
fn ln(x: f64) -> f64 {
    let exponent = (x.to_bits() >> 52) as i32 - 1023;
    let mantissa = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1f64.to_bits());
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let series = (0..8).rev().fold(0.0, |sum, term| sum * ratio * ratio + 1.0 / f64::from(2 * term + 1));
    f64::from(exponent) * LN_2 + 2.0 * ratio * series
}

/// For `x` above zero: a series for a small part of it, then doubling.
fn one_minus_exp_of_negative(x: f64) -> f64 {
    const DOUBLINGS: u32 = 12;
    let part = x.min(40.0) / f64::from(1 << DOUBLINGS);
    (0..DOUBLINGS).fold(part * (1.0 - part / 2.0 * (1.0 - part / 3.0)), |chance, _| chance * (2.0 - chance))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_agree_with_libm() {
        for x in (-400..100).map(|power| 1.07f64.powi(power)) {
            assert!((ln(x) - x.ln()).abs() < 1e-7, "{x}");
            assert!((one_minus_exp_of_negative(x) / -(-x).exp_m1() - 1.0).abs() < 1e-7, "{x}");
        }
    }

    #[test]
    fn estimates_have_no_bias_even_where_sizes_repeat_in_step_with_the_mean() {
        const ROUNDS: i64 = 1_000_000;
        let (sizes, mean) = ([64, 960, 3072, 4096, 16384], 4096);
        let (mut clock, random, mut totals) =
            (Clock { left: 0, mean: 0 }, Cell::new(1), [Tally::default(); 5]);
        for _ in 0..ROUNDS {
            for (size, total) in sizes.into_iter().zip(&mut totals) {
                if clock.pass(size, mean, &random) {
                    *total = *total + Tally::of_sample(size, size, mean);
                }
            }
        }
        for (size, total) in sizes.into_iter().zip(totals) {
            assert!((total.blocks() - ROUNDS).abs() < ROUNDS / 40, "{size}: {total:?}");
            assert!((total.bytes / size as i64 - ROUNDS).abs() < ROUNDS / 40, "{size}: {total:?}");
        }
    }
}
