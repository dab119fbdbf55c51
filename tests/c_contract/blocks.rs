//! Sizes, alignments and contents, and requests that cannot be met.

use std::alloc::{GlobalAlloc, Layout};

use crate::*;

#[test]
fn every_block_is_distinct_aligned_to_16_and_usable_to_its_stated_size() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let sizes = (0..300).chain(SIZES).flat_map(|size| [size; 3]);
        let fill_new = |(size, fill): (usize, u8)| {
            let block = c::malloc(size);
            let usable = c::malloc_usable_size(block);
            assert_aligned(block, 16);
            assert!(usable >= size.max(1));
            block.write_bytes(fill, usable);
            (block, usable, fill)
        };
        for (block, usable, fill) in sizes.zip((0..=255).cycle()).map(fill_new).collect::<Vec<_>>() {
            assert!(is_filled(block, usable, fill));
            c::free(block);
            let zeroed = c::calloc(usable / 16, 16);
            assert!(is_filled(zeroed, usable, 0));
            c::free(zeroed);
        }
        assert_eq!(c::malloc_usable_size(null_mut()), 0);
    });
}

#[test]
fn realloc_keeps_the_contents_between_any_two_kinds_of_block_and_leaks_nothing() {
    // SAFETY: each block is used within its size, and given up once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        for align in [16, 4096, 64 << 10, 4 * MIB] {
            for (from, to) in SIZES.into_iter().flat_map(|from| SIZES.map(|to| (from, to))) {
                let block = c::memalign(align, from);
                block.write_bytes(to as u8 | 1, from);
                let block = c::realloc(block, to);
                assert_aligned(block, 16);
                assert!(is_filled(block, from.min(to), to as u8 | 1));
                assert!((to..2 * to + 32).contains(&c::malloc_usable_size(block)), "{from} to {to}");
                assert!(c::realloc(block, 0).is_null());
            }
        }
        assert!(c::mallinfo2().uordblks < before + 8192);
        assert_aligned(c::realloc(null_mut(), 0), 16);
    });
}

#[test]
fn realloc_to_a_little_less_gives_the_smaller_class() {
    // SAFETY: each block is live, and is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (from, to) in [(64, 40), (1000, 700), (4096, 2100), (16_000, 9000), (100_000, 60_000)] {
            let (shrunk, fresh) = (c::realloc(c::malloc(from), to), c::malloc(to));
            assert_eq!(c::malloc_usable_size(shrunk), c::malloc_usable_size(fresh), "{from} to {to}");
            [shrunk, fresh].into_iter().for_each(|block| c::free(block));
        }
    });
}

#[test]
fn a_trim_after_each_small_request_seldom_empties_the_caches() {
    // SAFETY: each block is live, and is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let is_trimmed = |_: &usize| {
            let parts: [_; 40] = std::array::from_fn(|index| c::malloc(20 + index * index));
            parts.into_iter().for_each(|part| c::free(part));
            c::malloc_trim(0) == 1
        };
        assert!((1..100).contains(&(0..1000).filter(is_trimmed).count()));
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "that feature aborts at a wrong size")]
fn a_sized_free_with_the_wrong_size_frees_the_whole_block() {
    // SAFETY: each block is freed once, by a function that goes by its address.
    assert_passes_on_the_c_heap(|| unsafe {
        let frees: [unsafe fn(*mut c_void, usize); 5] = [
            c::_ZdlPvm,
            c::_ZdaPvm,
            |block, size| c::_ZdlPvmSt11align_val_t(block, size, 16),
            |block, size| c::_ZdaPvmSt11align_val_t(block, size, 16),
            |block, size| c::sdallocx(block, size, 0),
        ];
        let before = c::mallinfo2().uordblks;
        for (size, claimed) in SIZES.into_iter().flat_map(|size| SIZES.map(|claimed| (size, claimed))) {
            for free in frees {
                free(c::_Znwm(size), claimed);
                let next = c::_Znwm(claimed);
                assert!((claimed..2 * claimed + 16).contains(&c::malloc_usable_size(next)));
                c::free(next);
            }
        }
        assert!(c::mallinfo2().uordblks < before + 8192);
    });
}

#[test]
fn cfree_frees_a_block_for_an_old_program() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        SIZES.into_iter().for_each(|size| c::cfree(c::malloc(size)));
        assert!(c::mallinfo2().uordblks < before + 8192);
    });
}

#[test]
fn every_alignment_up_to_a_gibibyte_is_met_in_c() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (align, size) in (3..=30).flat_map(|bits| [0, 100, 300_000].map(|size| (1usize << bits, size))) {
            let mut posix = null_mut();
            assert_eq!(c::posix_memalign(&raw mut posix, align, size), 0);
            for block in [posix, c::aligned_alloc(align, size), c::memalign(align - 1, size)] {
                assert_aligned(block, align.max(16));
                assert!(c::malloc_usable_size(block) >= size);
                c::free(block);
            }
        }
        for size in SIZES {
            let whole_pages = c::pvalloc(size);
            [c::valloc(size), whole_pages]
                .into_iter()
                .for_each(|block| assert_aligned(block, support::page_size()));
            assert!(c::malloc_usable_size(whole_pages) >= size.next_multiple_of(support::page_size()));
        }
    });
}

#[test]
fn every_alignment_up_to_a_gibibyte_is_met_in_rust_through_alloc_zeroed_and_realloc() {
    // SAFETY: no size is zero, and each block is used with its layout and freed once.
    in_every_variant(&[], || unsafe {
        for align in (0..=30).map(|bits| 1usize << bits) {
            let layout = |size| Layout::from_size_align(size, align).unwrap();
            let (mut block, mut size) = (RseqAlloc.alloc(layout(100)), 100);
            assert_aligned(block.cast(), align);
            block.write_bytes(9, size);
            for new_size in [9000, 300_000, 3 * MIB, 100] {
                (block, size) = (RseqAlloc.realloc(block, layout(size), new_size), new_size);
                let zeroed = RseqAlloc.alloc_zeroed(layout(size));
                [block, zeroed].into_iter().for_each(|block| assert_aligned(block.cast(), align));
                assert!(is_filled(block.cast(), 100, 9) && is_filled(zeroed.cast(), size, 0));
                zeroed.write_bytes(1, 100);
                RseqAlloc.dealloc(zeroed, layout(size));
            }
            RseqAlloc.dealloc(block, layout(size));
        }
    });
}

#[test]
fn a_bad_alignment_is_refused_with_einval() {
    // SAFETY: no call succeeds.
    assert_passes_on_the_c_heap(|| unsafe {
        let mut result = std::ptr::dangling_mut();
        for align in [0, 4, 24, usize::MAX] {
            assert_eq!(c::posix_memalign(&raw mut result, align, 8), libc::EINVAL);
            assert_eq!(result, std::ptr::dangling_mut());
        }
        assert_fails(Errno::EINVAL, || c::aligned_alloc(0, 8));
        assert_fails(Errno::EINVAL, || c::aligned_alloc(24, 48));
        assert_fails(Errno::EINVAL, || c::memalign(usize::MAX, 8));
    });
}

#[track_caller]
fn assert_fails(errno: Errno, call: impl FnOnce() -> *mut c_void) {
    Errno::clear();
    assert_eq!((call(), Errno::last()), (null_mut(), errno));
}

#[test]
fn an_impossible_size_gives_null_and_enomem_and_leaves_the_old_block_intact() {
    // SAFETY: no call with an impossible size succeeds, so the old blocks stay live until freed.
    assert_passes_on_the_c_heap(|| unsafe {
        for huge in [1 << 47, isize::MAX as usize, 1 << 63, usize::MAX - 8192, usize::MAX - 15, usize::MAX] {
            assert_fails(Errno::ENOMEM, || c::malloc(huge));
            assert_fails(Errno::ENOMEM, || c::calloc(1, huge));
            assert_fails(Errno::ENOMEM, || c::calloc(huge, 1 << 17));
            assert_fails(Errno::ENOMEM, || c::aligned_alloc(4096, huge));
            assert_fails(Errno::ENOMEM, || c::pvalloc(huge));
            Errno::clear();
            assert_eq!(
                (c::posix_memalign(&mut null_mut(), 64, huge), Errno::last()),
                (libc::ENOMEM, Errno::ENOMEM)
            );
            for size in SIZES {
                let block = c::malloc(size);
                block.write_bytes(5, size);
                assert_fails(Errno::ENOMEM, || c::realloc(block, huge));
                assert_fails(Errno::ENOMEM, || c::reallocarray(block, huge, 1 << 17));
                assert!(is_filled(block, size, 5));
                c::free(block);
            }
        }
        assert_fails(Errno::ENOMEM, || c::aligned_alloc(1 << 63, 1));
    });
}
