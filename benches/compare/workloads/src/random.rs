//! Seeded random choices that cost a few instructions and no branch.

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

/// The wyrand generator.
#[derive(Clone)]
pub struct Random(u64);

impl Random {
    pub fn new(seed: usize) -> Self {
        Self(seed as u64)
    }

    #[inline]
    fn next(&mut self) -> usize {
        self.0 = self.0.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.0) * u128::from(self.0 ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as usize ^ product as usize
    }

    /// A number below `bound`, which must fit in 32 bits.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        scale(self.next(), bound)
    }

    #[inline]
    pub fn size(&mut self, sizes: Sizes) -> usize {
        let bits = self.next();
        let base = 1 << (sizes.lowest_power + scale(bits, sizes.doublings));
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

/// Maps the upper half of `bits` onto `0..bound`.
#[inline]
fn scale(bits: usize, bound: usize) -> usize {
    ((bits >> 32) * bound) >> 32
}
