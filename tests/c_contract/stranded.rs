//! Blocks in other sizes' holes, and relocation.

use crate::*;

/// Fills the heap with dirty holes, and gives the blocks that keep them apart.
pub fn strand_memory() -> Vec<*mut c_void> {
    // SAFETY: each block is filled within its size, and freed once.
    unsafe {
        let mut blocks: Vec<_> = (0..100_000).map(|_| c::malloc(320)).collect();
        blocks.iter().for_each(|block| block.write_bytes(0xff, 320));
        let mut random = testkit::Random::new(1);
        blocks.retain(|&block| random.below(30) == 0 || (c::free(block), false).1);
        c::malloc_trim(0);
        blocks
    }
}

/// A new block of `size` that lies between two of the `survivors`, in one page with one of them.
pub fn lent_block(survivors: &[*mut c_void], size: usize) -> *mut c_void {
    let pages: std::collections::HashSet<_> = survivors.iter().map(|block| block.addr() / 4096).collect();
    // SAFETY: always callable.
    (0..100_000)
        .map(|_| unsafe { c::malloc(size) })
        .find(|block| pages.contains(&(block.addr() / 4096)))
        .unwrap()
}

#[test]
fn a_block_in_another_sizes_hole_is_as_good_as_any() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let survivors = strand_memory();
        c::free(lent_block(&survivors, 48));
        let (mut random, mut blocks) = (testkit::Random::new(2), Vec::new());
        for turn in 0..10_000 {
            let (size, align) = (1 + random.below(16 << (turn % 11)), 16 << random.below(9));
            let block = if turn % 2 == 0 { c::calloc(1, size) } else { c::memalign(align, size) };
            assert_aligned(block, if turn % 2 == 0 { 16 } else { align });
            let usable = c::malloc_usable_size(block);
            assert!(
                usable >= size
                    && (turn % 2 == 1 || (usable == c::nallocx(size, 0) && is_filled(block, size, 0)))
            );
            block.write_bytes(turn as u8, usable);
            blocks.push((block, usable, turn as u8));
        }
        for (block, usable, fill) in blocks {
            let size = 1 + random.below(2 * usable);
            let block = c::realloc(block, size);
            assert!(is_filled(block, size.min(usable), fill));
            c::free(block);
        }
        assert!(
            survivors.iter().all(|&block| c::malloc_usable_size(block) == 320 && is_filled(block, 320, 0xff))
        );
    });
}

#[test]
fn relocating_keeps_contents_size_alignment_and_errno_and_comes_to_an_end() {
    // SAFETY: each block is used within its usable size, and only under its latest address.
    assert_passes_on_the_c_heap(|| unsafe {
        let mut blocks = strand_memory();
        blocks.extend(
            [MIB, 320].into_iter().map(|size| c::malloc(size)).inspect(|block| block.write_bytes(0xff, 320)),
        );
        let sizes: Vec<_> = blocks.iter().map(|&block| c::malloc_usable_size(block)).collect();
        let passes = [(); 5].map(|()| {
            Errno::EDOM.set();
            let moves = blocks
                .iter_mut()
                .map(|block| std::mem::replace(block, c::rseq_alloc_relocate(*block)) != *block);
            (moves.filter(|&moved| moved).count(), assert_eq!(Errno::last(), Errno::EDOM)).0
        });
        assert!(passes[0] > blocks.len() / 2 && passes[4] == 0, "{passes:?}");
        for (block, size) in blocks.into_iter().zip(sizes) {
            assert_aligned(block, 64);
            assert!(c::malloc_usable_size(block) == size && is_filled(block, 320, 0xff));
            c::free(block);
        }
        assert!(c::rseq_alloc_relocate(null_mut()).is_null());
    });
}
