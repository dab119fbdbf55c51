//! What the allocator notes about the program's blocks. Nothing here allocates or calls code that
//! takes a lock, so it can run inside any allocation.

#[cfg(feature = "checked")]
pub mod ledger;
mod mapped;
mod table;

#[cfg(feature = "profiling")]
pub mod clock;
#[cfg(feature = "profiling")]
pub mod guard;
#[cfg(feature = "profiling")]
pub mod recorder;
#[cfg(feature = "profiling")]
pub mod unwind;

/// Spreads every bit of `word` over the high bits of the result.
#[inline]
fn scatter(word: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = word.wrapping_mul(GOLDEN);
    (product ^ (product >> 32)).wrapping_mul(GOLDEN)
}
