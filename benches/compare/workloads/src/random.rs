//! Seeded sizes and words that cost a few instructions and no branch.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

/// A range of sizes in which each doubling is as likely as any other, so that small blocks
/// outnumber large ones as they do in programs.
#[derive(Clone, Copy)]
pub struct Sizes {
    lowest_power: usize,
    doublings: usize,
}

impl Sizes {
    pub const SMALL: Self = Self::between(8, KIB);

    /// From `low` up to but not including `high`, both powers of two.
    pub const fn between(low: usize, high: usize) -> Self {
        Self { lowest_power: low.ilog2() as usize, doublings: (high / low).ilog2() as usize }
    }
}

/// The shared generator, with the draws that workloads need.
#[derive(Clone)]
pub struct Random(testkit::Random);

impl Random {
    pub fn new(seed: usize) -> Self {
        Self(testkit::Random::new(seed as u64))
    }

    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        self.0.below(bound)
    }

    #[inline]
    pub fn size(&mut self, sizes: Sizes) -> usize {
        let bits = self.0.bits() as usize;
        let base = 1 << (sizes.lowest_power + (((bits >> 32) * sizes.doublings) >> 32));
        base | (bits & (base - 1))
    }

    /// An index below `bound`, with low ones far more common, as the words of a language are.
    pub fn rank(&mut self, bound: usize) -> usize {
        let ceiling = (bound >> self.below(bound.ilog2() as usize)).max(1);
        self.below(ceiling)
    }

    /// `count` words of `shortest..longest` letters.
    pub fn words(&mut self, count: usize, shortest: usize, longest: usize) -> Vec<String> {
        (0..count).map(|_| self.word(shortest, longest)).collect()
    }

    /// A lower-case word of `shortest..longest` letters.
    pub fn word(&mut self, shortest: usize, longest: usize) -> String {
        let length = shortest + self.below(longest - shortest);
        (0..length).map(|_| char::from(b'a' + self.below(26) as u8)).collect()
    }
}
