//! jemalloc's own calls.

use crate::*;

/// jemalloc's `MALLOCX_ZERO`. The bits below it are the logarithm of the alignment.
const ZERO: i32 = 0x40;
/// jemalloc's `MALLOCX_TCACHE_NONE | MALLOCX_ARENA(3)`.
const OWN_CACHE_AND_ARENA: i32 = 1 << 8 | 4 << 20;

#[test]
fn jemallocs_calls_heed_their_flags_and_share_their_blocks_with_malloc_and_free() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        for (size, log) in SIZES.into_iter().flat_map(|size| [0, 3, 6, 12, 21].map(|log| (size, log))) {
            let flags = log | OWN_CACHE_AND_ARENA;
            let (dirty, usable) = (c::mallocx(size, flags), c::nallocx(size, flags));
            assert_aligned(dirty, 1 << log);
            assert!(usable >= size && [c::sallocx(dirty, 0), c::malloc_usable_size(dirty)] == [usable; 2]);
            assert_eq!(c::xallocx(dirty, usable + 1, MIB, flags), usable);
            dirty.write_bytes(7, usable);
            c::free(dirty);
            let zeroed = c::mallocx(size, flags | ZERO);
            assert_aligned(zeroed, 1 << log);
            assert!(is_filled(zeroed, usable, 0));
            c::sdallocx(zeroed, if log == 6 { usable } else { size }, flags);
            c::dallocx(c::malloc(size), OWN_CACHE_AND_ARENA);
        }
        assert!(c::mallinfo2().uordblks < before + 4096);
        assert!(c::mallocx(usize::MAX, ZERO).is_null() && c::mallocx(1, 63).is_null());
        assert_eq!((c::nallocx(usize::MAX, 0), c::nallocx(1, 63)), (0, 0));
    });
}

#[test]
fn rallocx_keeps_the_contents_and_aligns_and_zeroes_the_rest() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (from, to) in SIZES.into_iter().flat_map(|from| SIZES.map(|to| (from, to))) {
            for flags in [0, ZERO, 12, 16 | ZERO] {
                let block = c::malloc(from);
                let held = c::sallocx(block, 0);
                block.write_bytes(7, held);
                assert!(c::rallocx(block, usize::MAX / 2, flags).is_null());
                let block = c::rallocx(block, to, flags);
                let usable = c::sallocx(block, 0);
                assert_aligned(block, 1 << (flags & !ZERO));
                assert!(usable >= to && is_filled(block, held.min(to), 7), "{from} to {to}");
                assert!(flags & ZERO == 0 || usable <= held || is_filled(block.add(held), usable - held, 0));
                block.write_bytes(9, usable);
                c::dallocx(block, flags);
            }
        }
    });
}

#[test]
fn rallocx_grows_an_aligned_or_zeroed_block_with_as_few_moves_as_realloc() {
    const STEP: usize = 4096;
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for flags in [6, 12, 16, ZERO, 6 | ZERO] {
            let (mut block, mut moves) = (c::mallocx(STEP, flags), 0);
            for end in (STEP..8 * MIB).step_by(STEP) {
                block.byte_add(end - STEP).write_bytes(7, STEP);
                let grown = c::rallocx(block, end + STEP, flags);
                assert_aligned(grown, 1 << (flags & !ZERO));
                assert!(flags & ZERO == 0 || is_filled(grown.byte_add(end), STEP, 0), "at {end}");
                moves += usize::from(std::mem::replace(&mut block, grown) != grown);
            }
            assert!(moves < 60 && is_filled(block, 8 * MIB - STEP, 7), "{moves} moves with {flags:#x}");
            c::dallocx(block, flags);
        }
        let before = resident_bytes();
        c::rallocx(c::mallocx(MIB, ZERO), 1024 * MIB, ZERO);
        assert!(resident_bytes() < before + 8 * MIB, "the zeroes were written");
    });
}
