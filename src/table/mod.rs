//! Arrays and hash tables for notes about the program's blocks. They lie outside the heap, so they can be
//! used inside any allocation.

mod hashed;
mod mapped;
#[cfg(feature = "profiling")]
mod slices;

pub use self::hashed::Table;
#[cfg(feature = "profiling")]
pub use self::mapped::Mapped;
pub use self::mapped::Zeroable;
#[cfg(feature = "profiling")]
pub use self::slices::{SliceId, Slices};

/// Spreads every bit of `word` over the high bits of the result.
#[inline]
pub fn scatter(word: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = word.wrapping_mul(GOLDEN);
    (product ^ (product >> 32)).wrapping_mul(GOLDEN)
}
