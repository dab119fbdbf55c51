//! `mallopt`, and the heap at the system's limits.

use crate::*;

const M_TRIM_THRESHOLD: i32 = -1;
const M_TOP_PAD: i32 = -2;
const M_MMAP_MAX: i32 = -4;
const M_PERTURB: i32 = -6;
const M_ARENA_MAX: i32 = -8;

#[test]
fn told_never_to_trim_or_to_map_the_heap_keeps_a_reserve_and_serves_small_blocks_from_it() {
    // SAFETY: each block is used within its size, and freed at most once.
    assert_passes_on_the_c_heap(|| unsafe {
        let filled = |size| libc::memset(c::malloc(size), 1, size);
        assert_eq!((c::mallopt(M_TRIM_THRESHOLD, -1), c::mallopt(M_MMAP_MAX, 0)), (1, 1));
        let before = resident_bytes();
        c::free(filled(96 * MIB));
        // Long enough for several ticks of upkeep, which would return a first spike.
        std::thread::sleep(std::time::Duration::from_millis(1500));
        let reserved = resident_bytes();
        assert!(reserved > before + 94 * MIB, "{before} to {reserved}");
        (0..4000).for_each(|index| _ = filled(100 + index * 7919 % 20_000));
        assert!(resident_bytes().abs_diff(reserved) < 2 * MIB, "{reserved} to {}", resident_bytes());
    });
}

#[test]
fn from_the_threshold_that_mallopt_sets_every_block_comes_back_clean() {
    const M_MMAP_THRESHOLD: libc::c_int = -3;
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        assert_eq!(c::mallopt(M_MMAP_THRESHOLD, 32 << 10), 1);
        for size in [64 << 10, 128 << 10, 300_000, 3 * MIB].repeat(40) {
            // Spans are as long as the threshold too, and must stay in the heap.
            let (small, stack) = ([100, 4000, 16 << 10].map(|size| c::calloc(1, size)), c::valloc(size));
            assert_eq!(libc::mprotect(libc::memset(stack, 1, size), 4096, libc::PROT_NONE), 0);
            c::free(stack);
            c::free(libc::memset(c::realloc(c::malloc(size), 2 * size), 1, 2 * size));
            small.into_iter().for_each(|block| c::free(block));
        }
    });
}

#[test]
fn a_zeroed_block_that_moves_as_it_shrinks_grows_again_into_zeroes() {
    const ZERO: libc::c_int = 0x40;
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for size in (17_000..300_000).step_by(9001) {
            c::free(libc::memset(c::malloc(MIB), 1, MIB));
            let block = c::rallocx(c::mallocx(64 * MIB, ZERO), size, ZERO);
            let longer = c::sallocx(block, 0);
            assert!(is_filled(c::rallocx(block, longer, ZERO), longer, 0), "{size}");
        }
    });
}

#[test]
fn mallopt_refuses_what_it_would_ignore_if_a_program_could_miss_it() {
    // SAFETY: always callable.
    assert_passes_on_the_c_heap(|| unsafe {
        assert_eq!([c::mallopt(M_TOP_PAD, 64 << 20), c::mallopt(M_PERTURB, 1)], [0, 0]);
        assert_eq!([c::mallopt(M_TOP_PAD, 0), c::mallopt(M_PERTURB, 0), c::mallopt(M_ARENA_MAX, 1)], [1; 3]);
    });
}

#[test]
fn free_keeps_errno_even_when_the_kernel_refuses_its_calls() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let sizes = SIZES.into_iter().flat_map(|size| vec![size; (20 * MIB / size).min(5000)]);
        let blocks: Vec<_> = sizes.chain([1 << 30]).map(|size| c::malloc(size)).chain([null_mut()]).collect();
        [libc::SYS_madvise, libc::SYS_munmap]
            .into_iter()
            .for_each(|call| support::seccomp::deny(call, libc::EIO));
        for block in blocks {
            Errno::EDOM.set();
            c::free(block);
            assert_eq!(Errno::last(), Errno::EDOM);
        }
    });
}

#[test]
fn under_an_address_space_limit_it_uses_most_of_it_fails_and_recovers_for_any_size() {
    assert_scenario_passes("address space limit");
}

/// The limit counts what strict overcommit charges for.
#[test]
fn under_a_data_limit_it_uses_most_of_it_fails_and_recovers_for_any_size() {
    assert_scenario_passes("data limit");
}

#[test]
fn releasing_alternate_blocks_does_not_multiply_the_mappings() {
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    // SAFETY: each block is freed at most once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = mappings();
        let blocks: Vec<_> = (0..2000).map(|_| c::malloc(320 << 10)).collect();
        blocks.iter().step_by(2).for_each(|&block| c::free(block));
        c::malloc_trim(0);
        let shared = support::excess_of_pages(1000);
        assert!(c::mallinfo2().arena < 1100 * (320 << 10) + shared, "the blocks were not released");
        assert!(mappings() < before + 50, "{before} to {}", mappings());
    });
}

#[test]
fn with_pages_that_stay_locked_zeroed_blocks_are_still_zero_and_the_statistics_true() {
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        support::seccomp::deny(libc::SYS_munlock, libc::EPERM);
        // The second is large enough that zeroing it is left to the kernel.
        for size in [MIB, 24 * MIB] {
            // First, so that it is not cut from the freed block.
            let mut pages = vec![0u8; size / support::page_size()];
            let block = c::valloc(size);
            block.write_bytes(0xff, size);
            assert_eq!(libc::mlock(block, 4096), 0);
            c::free(block);
            c::malloc_trim(0);
            assert_eq!(libc::mincore(block, size, pages.as_mut_ptr()), 0);
            let resident = pages.iter().filter(|&&page| page & 1 == 1).count() * support::page_size();
            assert!(resident > 0 && c::mallinfo2().fordblks >= resident, "{resident} bytes went uncounted");
            let zeroed = [(); 3].map(|()| c::calloc(size, 1));
            assert!(zeroed.iter().any(|new| new.addr().abs_diff(block.addr()) < size), "nothing was reused");
            for new in zeroed {
                assert!(is_filled(new, size, 0));
                c::free(new);
            }
        }
    });
}

#[test]
fn four_zeroed_gibibytes_touch_no_page() {
    // SAFETY: the block is read within its size.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = resident_bytes();
        let block = c::calloc(4096, MIB);
        assert!(!block.is_null() && resident_bytes() < before + MIB);
        assert!(is_filled(block.byte_add(4095 * MIB), MIB, 0));
    });
}

#[test]
fn growing_by_small_steps_copies_a_linear_amount_and_has_a_bounded_peak() {
    const STEP: usize = 4096;
    const GOAL: usize = 256 * MIB;
    // SAFETY: the block is used within its size.
    assert_passes_on_the_c_heap(|| unsafe {
        let (mut block, mut copied) = (null_mut(), 0);
        for size in (0..GOAL).step_by(STEP) {
            let grown = c::realloc(block, size + STEP);
            copied += if grown == block { 0 } else { size };
            block = grown;
            block.byte_add(size).cast::<usize>().write(size);
            if size.is_multiple_of(MIB) {
                // Something else that may take the pages just after it.
                c::malloc(300 << 10);
            }
        }
        assert!((0..GOAL).step_by(STEP).all(|at| block.byte_add(at).cast::<usize>().read() == at));
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        let peak = peak.parse::<usize>().unwrap() << 10;
        assert!(
            copied <= 5 * GOAL && peak <= 3 * GOAL,
            "{} MiB copied, peak {} MiB",
            copied / MIB,
            peak / MIB
        );
    });
}
