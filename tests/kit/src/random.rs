//! Seeded random choices.

/// A counter, scrambled by two folded multiplications. A seed gives the same choices everywhere.
#[derive(Clone, Debug)]
pub struct Random(u64);

impl Random {
    /// Any seed will do, and so will consecutive ones.
    pub const fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// The next 64 bits.
    #[inline]
    pub fn bits(&mut self) -> u64 {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let fold = |value: u64| {
            let product = u128::from(value) * u128::from(GOLDEN);
            (product >> 64) as u64 ^ product as u64
        };
        self.0 = self.0.wrapping_add(GOLDEN);
        fold(fold(self.0))
    }

    /// A number below `bound`, or zero if that is zero.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.bits()) * bound as u128) >> 64) as usize
    }

    /// True with this probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.fraction() < probability
    }

    /// One of `choices`.
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// About uniform in the logarithm. The bits of a positive float are a logarithm that is linear
    /// within each doubling, and unlike `powf` they are the same with every libm.
    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        let span = (high.to_bits() - low.to_bits()) as f64;
        f64::from_bits(low.to_bits() + (self.fraction() * span) as u64)
    }

    /// At least 0 and below 1.
    pub fn fraction(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1_u64 << 53) as f64
    }
}
