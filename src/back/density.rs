//! Telling blocks that the program fills from those that it barely touches.
//!
//! A block of many pages may be a stack, a sparse table or spare capacity, and huge pages would make
//! all of it resident. So for each size the heap remembers one recent block, the *witness*. When
//! the next of that size could have huge pages, it looks whether the witness was filled. It goes by
//! contents, because a block that was given huge pages is resident whether it was filled or not.
//!
//! All of this is a hint, so threads race freely here.

use core::ops::Range;

use super::page_heap::PageHeap;
use super::runs::{Filling, Run};
use super::tuning::{
    DENSE_BLOCKS_PER_MISTAKE, KERNEL_CLEARS_FROM, PROBES, PROBES_FOR_DENSE, UNWATCHED_AFTER_SPARSE,
};
use crate::metadata::span::SpanRef;
use crate::system::memory::{OS_PAGE, Os};
use crate::system::relaxed::Relaxed;

/// Blocks within a factor of two in size, all zeroed or all not.
struct Kind {
    /// The witness's address, or zero.
    witness: Relaxed<usize>,
    witness_bytes: Relaxed<usize>,
    /// Above zero while blocks of this kind are taken to be dense.
    score: Relaxed<i8>,
    /// The witnesses in a row that were sparse, and the blocks that will therefore pass unwatched.
    /// A look at untouched pages faults them in, with the kernel's lock on the address space held.
    sparse: Relaxed<u8>,
    unwatched: Relaxed<u8>,
}

pub struct Density {
    kinds: [[Kind; 2]; usize::BITS as usize],
}

/// Whether `has_data` holds for most of the pages at some even steps through a block.
fn is_mostly(start: usize, bytes: usize, has_data: impl Fn(usize) -> bool) -> bool {
    let pages = (0..PROBES).map(|step| (start + bytes / PROBES * step + bytes / PROBES / 2) & !(OS_PAGE - 1));
    pages.filter(|&page| !has_data(page.max(start))).nth(PROBES - PROBES_FOR_DENSE).is_none()
}

/// Whether a block that the program may be using, or may have protected, is mostly filled.
fn looks_filled(os: &impl Os, start: usize, bytes: usize) -> bool {
    is_mostly(start, bytes, |page| os.holds_data(page))
}

/// Whether most pages of a block have some byte that is not zero.
///
/// # Safety
/// The caller alone uses the block, which is whole pages.
unsafe fn was_touched(start: usize, bytes: usize) -> bool {
    is_mostly(start, bytes, |page| {
        // SAFETY: the page is the caller's. A volatile read takes whatever bits an earlier block left.
        (0..OS_PAGE / 8).any(|word| unsafe { (page as *const u64).add(word).read_volatile() } != 0)
    })
}

impl Kind {
    /// Judges the witness, if there is one, and lets it go.
    fn judge(&self, os: &impl Os) {
        let witness = self.witness.replace(0);
        if witness != 0 {
            let filled = looks_filled(os, witness, self.witness_bytes.get());
            let sparse = if filled { 0 } else { self.sparse.get().saturating_add(1) };
            self.sparse.set(sparse);
            self.unwatched
                .set(UNWATCHED_AFTER_SPARSE[usize::from(sparse).min(UNWATCHED_AFTER_SPARSE.len() - 1)]);
            self.score.set(match (filled, self.score.get()) {
                (true, score) => (score + 1).min(1),
                (false, 1..) => 1 - DENSE_BLOCKS_PER_MISTAKE,
                (false, score) => score,
            });
        }
    }
}

impl Density {
    pub const fn new() -> Self {
        const fn unknown() -> Kind {
            Kind {
                witness: Relaxed::new(0),
                witness_bytes: Relaxed::new(0),
                score: Relaxed::new(0),
                sparse: Relaxed::new(0),
                unwatched: Relaxed::new(0),
            }
        }
        Self { kinds: [const { [unknown(), unknown()] }; usize::BITS as usize] }
    }

    fn kind(&self, block_bytes: usize, zeroed: bool) -> &Kind {
        &self.kinds[block_bytes.max(1).ilog2() as usize][usize::from(zeroed)]
    }

    /// Whether a new block is likely to be filled.
    pub fn expects_dense(&self, os: &impl Os, filling: Filling) -> bool {
        let Filling::Unknown { block_bytes, zeroed } = filling else { return true };
        let kind = self.kind(block_bytes, zeroed);
        kind.judge(os);
        kind.score.get() > 0
    }

    /// Makes the new block at `start` the witness for its kind, unless that has lately been sparse.
    pub fn watch(&self, filling: Filling, start: usize) {
        if let Filling::Unknown { block_bytes, zeroed } = filling {
            let kind = self.kind(block_bytes, zeroed);
            if kind.unwatched.replace(kind.unwatched.get().saturating_sub(1)) == 0 {
                kind.witness_bytes.set(block_bytes);
                kind.witness.set(start);
            }
        }
    }

    /// Judges the witnesses that reach into `addresses`, whose contents are about to go.
    pub fn judge_within(&self, os: &impl Os, addresses: Range<usize>) {
        for kind in self.kinds.as_flattened() {
            let start = kind.witness.get();
            if start < addresses.end && addresses.start < start + kind.witness_bytes.get() {
                kind.judge(os);
            }
        }
    }
}

impl<O: Os> PageHeap<O> {
    /// Makes the first `bytes` of a new run zero, and touches no page that is not resident already,
    /// as far as that can be told.
    ///
    /// # Safety
    /// The caller alone uses the run, which has that many bytes.
    pub unsafe fn zero(&self, run: Run, bytes: usize) {
        let (start, dirty) = (run.span.address(), run.dirty.bytes());
        // SAFETY: all of this stays inside the caller's run.
        unsafe {
            if run.dirty >= KERNEL_CLEARS_FROM && !was_touched(start, dirty) {
                // Some sandboxes report success and do nothing, which this byte would show.
                (start as *mut u8).write_volatile(1);
                if self.os.release(start, dirty) && (start as *const u8).read_volatile() == 0 {
                    return;
                }
            }
            (start as *mut u8).write_bytes(0, bytes.min(dirty));
        }
    }

    /// Whether the program has filled most of the first `bytes` of a block.
    pub fn looks_filled(&self, span: SpanRef, bytes: usize) -> bool {
        looks_filled(&self.os, span.address(), bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fake_os::FakeOs;

    #[test]
    fn a_sparse_size_is_looked_at_ever_more_seldom_and_is_still_seen_to_turn_dense() {
        let (os, density) = (FakeOs::default(), Density::new());
        let [sparse, dense] = [0, 1].map(|byte| vec![byte as u8; 1 << 20]);
        let filling = Filling::Unknown { block_bytes: sparse.len(), zeroed: false };
        let allocate = |block: &[u8]| {
            let expected = density.expects_dense(&os, filling);
            density.watch(filling, block.as_ptr().addr());
            (expected, density.kind(block.len(), false).witness.get() != 0)
        };
        let watched: Vec<_> = (0..50).filter(|_| allocate(&sparse) == (false, true)).collect();
        assert_eq!(watched, [0, 1, 2, 3, 7, 15, 31, 47]);
        assert_eq!((0..50).position(|_| allocate(&dense).0), Some(14));
        assert!((0..50).all(|_| allocate(&dense) == (true, true)));
    }
}
