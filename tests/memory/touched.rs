//! Memory that the program has not touched is not resident, and its own locks and advice are heeded.

use nix::sys::resource::{Resource, setrlimit};
use rseq_alloc::stats;

use super::block::{Block, KIB};
use crate::support::probes::*;
use crate::support::{excess_of_pages, page_size, resident_bytes};

/// What `work` adds to the resident size.
fn growth_from(work: impl FnOnce()) -> usize {
    let before = resident_bytes();
    work();
    resident_bytes().saturating_sub(before)
}

#[test]
fn spare_capacity_stays_untouched_in_a_heap_that_has_huge_pages() {
    in_every_variant_at_once(&[], || {
        let _dense = blocks(16 * MIB, 512);
        // A block with its own mapping follows the kernel's setting.
        let largest = if huge_page_setting().contains("[always]") { 31 * MIB } else { 40 * MIB };
        for size in [64 * KIB, 200 * KIB, MIB, 5 * MIB, largest] {
            let grown = growth_from(|| (0..300).for_each(|_| Block::new(size).bytes()[..2000].fill(1)));
            // A page of each block, and for the largest one of the page map.
            assert!(grown < 300 * 3 * page_size() + 2 * MIB, "{grown} for blocks of {size}");
        }
    });
}

#[test]
fn sparse_blocks_stay_sparse_soon_after_dense_ones_of_their_size() {
    in_every_variant_at_once(&[], || {
        (0..20).for_each(|_| _ = Block::new(MIB).filled());
        let grown = growth_from(|| (0..300).for_each(|_| Block::new(MIB).bytes()[..2000].fill(1)));
        assert!(grown < 7 * MIB + excess_of_pages(300), "{grown}");
    });
}

#[test]
fn tables_do_not_soak_up_the_pages_of_scratch_buffers() {
    in_every_variant_at_once(&[], || {
        for (size, filler) in [(100 * KIB, 1), (3 * MIB, 0), (12 * MIB, 1), (40 * MIB, 1)] {
            let rounds = 300 * MIB / size;
            let grown = growth_from(|| {
                for round in 0..rounds {
                    let mut scratch = Block::new(size);
                    scratch.bytes().fill(filler);
                    scratch.free();
                    Block::aligned(size, 8, round % 2 == 0).bytes()[0] = 1;
                }
            });
            assert!(
                grown < 40 * MIB + 4 * size.min(12 * MIB) + rounds * 2 * page_size(),
                "{grown} for blocks of {size}"
            );
        }
    });
}

#[test]
fn a_long_block_that_is_freed_with_a_protected_page_comes_back_writable() {
    in_every_variant_at_once(&[], || {
        for size in [300 * KIB, MIB, 9 * MIB, 64 * MIB].repeat(3) {
            const MADV_GUARD_INSTALL: i32 = 102;
            let (stack, page) = (Block::aligned(size, page_size(), false).filled(), page_size());
            // SAFETY: the pages are the block's. Kernels before 6.13 have no guard markers.
            unsafe {
                assert_eq!(libc::mprotect(stack.0.cast(), page, libc::PROT_NONE), 0);
                libc::madvise(stack.0.add(size / 2 / page * page).cast(), page, MADV_GUARD_INSTALL);
            }
            stack.free();
        }
    });
}

#[test]
fn blocks_that_are_shrunk_to_fit_or_strictly_aligned_use_up_no_mappings() {
    in_every_variant_at_once(&[], || {
        let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
        let before = mappings();
        for _ in 0..1000 {
            Block::new(40 * MIB).resized(20_000);
            Block::aligned(64, 4 * MIB, false);
        }
        // The steps by which the heap grows are mappings too.
        assert!(mappings() < before + 200, "{}", mappings());
    });
}

#[test]
fn released_address_space_serves_the_programs_own_mappings_under_a_limit() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let mapped = field(&std::fs::read_to_string("/proc/self/status").unwrap(), "VmSize:") << 10;
        setrlimit(Resource::RLIMIT_AS, (mapped + 256 * MIB) as u64, u64::MAX).unwrap();
        let (spike, _survivor) = (RawBlocks::new(180 * MIB, 2 * MIB), Block::new(3 * MIB));
        drop(spike);
        rseq_alloc::release_free_memory();
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new mapping replaces nothing.
        let mapping = unsafe { libc::mmap(std::ptr::null_mut(), 200 * MIB, libc::PROT_READ, flags, -1, 0) };
        assert_ne!(mapping, libc::MAP_FAILED);
    });
}

#[test]
fn arrays_of_one_size_start_at_many_offsets_in_their_pages() {
    in_every_variant_at_once(&[], || {
        for size in [16 * KIB, 20_000, 32 * KIB, 48 * KIB, 64 * KIB, 100_000, 256 * KIB, MIB, 40 * MIB] {
            let offsets: std::collections::BTreeSet<_> =
                (0..100).map(|_| Block::new(size).0.addr() % 4096).collect();
            assert!(offsets.len() >= 16, "{offsets:?} for blocks of {size}");
        }
    });
}

#[test]
fn moving_a_barely_used_block_leaves_its_spare_room_untouched() {
    in_every_variant_at_once(&[], || {
        for size in [300 * KIB, MIB, 5 * MIB] {
            let mut buffers: Vec<_> = (0..40).map(|_| Block::new(size)).collect();
            buffers.iter_mut().for_each(|buffer| buffer.bytes()[..2000].fill(1));
            let growth =
                growth_from(|| buffers.iter_mut().for_each(|buffer| *buffer = buffer.resized(2 * size)));
            assert!(growth < 40 * size / 4 + excess_of_pages(80), "{growth} for blocks of {size}");
            assert!(buffers.iter_mut().all(|buffer| buffer.bytes()[..2000] == [1; 2000]));
        }
    });
}

#[test]
fn a_sparse_table_costs_a_page_for_each_entry() {
    in_every_variant_at_once(&[], || {
        let _dense = blocks(16 * MIB, 512);
        for size in [24 * MIB, 512 * MIB] {
            let mut table = Block::zeroed(size);
            // Where the kernel gives huge pages to every mapping, it does so under any allocator.
            if size < 32 * MIB || !huge_page_setting().contains("[always]") {
                let grown =
                    growth_from(|| (1..=1000).for_each(|key| table.bytes()[key * 2_654_435_761 % size] = 1));
                assert!(grown < 1280 * page_size(), "{grown} in {size}");
            }
        }
    });
}

#[test]
fn zeroed_blocks_that_are_never_written_are_never_resident() {
    in_every_variant_at_once(&[], || {
        for size in [12 * KIB, 36 * KIB, 200 * KIB, MIB] {
            let grown = growth_from(|| (0..64 * MIB / size).for_each(|_| _ = Block::zeroed(size)));
            assert!(grown < 2 * MIB, "{grown} for blocks of {size}");
        }
    });
}

#[test]
fn a_zeroed_block_reads_as_zero_however_its_memory_was_used_before() {
    in_every_variant_at_once(&[], || {
        for size in [12 * KIB, 36 * KIB, 200 * KIB, MIB + 8, 9 * MIB, 40 * MIB] {
            for stride in [1, 1, 1, 100_003, 4096, 100_003, 1] {
                let mut block = Block::zeroed(size);
                assert!(block.bytes().chunks(4096).all(|page| *page == [0; 4096][..page.len()]), "{size}");
                block.bytes().iter_mut().rev().step_by(stride.max(64)).for_each(|byte| *byte = 1);
                block.free();
            }
        }
    });
}

#[test]
fn a_zeroed_block_that_is_barely_used_again_and_again_stays_sparse() {
    in_every_variant_at_once(&[], || {
        let use_one = |round: usize| {
            let mut block = Block::zeroed(8 * MIB);
            block.bytes()[round * 4099] = 1;
            block.free();
        };
        assert!(growth_from(|| (0..200).for_each(use_one)) < MIB);
    });
}

#[test]
#[ignore = "needs transparent huge pages"]
fn blocks_that_the_program_fills_get_huge_pages() {
    assert!(!huge_page_setting().contains("[never]"), "the kernel has them turned off");
    in_every_variant_at_once(&[], || {
        Block::new(8 * MIB).filled();
        // Whether the kernel has any to give is not the heap's affair.
        eventually("they are asked for", || {
            Block::new(MIB).filled();
            stats().huge_pages_requested
        });
    });
}

#[test]
fn the_programs_own_advice_against_huge_pages_stays() {
    for setting in ["on", "always"] {
        in_every_variant_at_once(&[("RSEQ_ALLOC_HUGE_PAGES", setting)], || {
            let others: Vec<_> = (0..64).map(|_| Block::new(600 * KIB).filled()).collect();
            let mut tables = [24 * MIB, 256 * MIB].map(|size| Block::aligned(size, 4096, false));
            tables.iter().for_each(|table| {
                [libc::MADV_NOHUGEPAGE, libc::MADV_DONTNEED].map(|advice| table.advise(advice))[0]
            });
            others[7].free();
            rseq_alloc::release_free_memory();
            let _later = blocks(16 * MIB, 512);
            let write =
                |table: &mut Block| table.bytes().iter_mut().step_by(2 * MIB).for_each(|byte| *byte = 1);
            assert!(growth_from(|| tables.iter_mut().for_each(write)) < 256 * page_size());
        });
    }
}

#[test]
fn releasing_a_part_of_a_huge_page_changes_no_advice_for_the_rest_of_the_heap() {
    in_every_variant_at_once(&[], || {
        let mut live = blocks(64 * MIB, 4096);
        // The flags of each mapping that holds a part of the heap.
        let advice = || {
            let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
            let in_heap = maps.split_inclusive('\n').scan(false, |inside, line| {
                *inside = if line.split(' ').next()?.contains('-') { line.starts_with('6') } else { *inside };
                Some(line.strip_prefix("VmFlags:").filter(|_| *inside).map(str::to_owned))
            });
            in_heap.flatten().collect::<Vec<_>>()
        };
        let first = advice().swap_remove(0);
        // The mappings are the steps of growth, which alternate in one flag. None is split.
        let assert_unchanged = || {
            let (flags, charged) = (advice(), first.replace(" nr ", " ac "));
            assert!(flags.len() > 1 || first == charged, "{flags:?}");
            assert!(flags.iter().zip([&first, &charged].iter().cycle()).all(|(a, b)| a == *b), "{flags:?}");
        };
        assert_unchanged();
        for _ in 0..3 {
            thin_out(&mut live, 2);
            rseq_alloc::release_free_memory();
            assert_unchanged();
            live.extend(blocks(48 * MIB, 4096));
            assert_unchanged();
        }
    });
}

#[test]
fn a_very_large_block_grows_by_any_step_without_being_copied() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_HUGE_PAGES", "off")], || {
        let mut block = Block::new(48 * MIB).filled();
        let before = page_faults();
        for step in [MIB, 24 * MIB, 8 * KIB, 40, 300 * MIB, 2 << 30] {
            // Something to be in the way.
            Block::new(40 * MIB);
            block = block.resized(block.1.size() + step);
        }
        assert!(page_faults() - before < 200, "{}", page_faults() - before);
        assert!(block.bytes()[..48 * MIB].iter().step_by(1024).all(|&byte| byte == 1));
    });
}

#[test]
fn a_very_large_block_grows_where_there_is_no_address_space_for_two() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let mut block = Block::zeroed(1100 * MIB);
        block.bytes()[1099 * MIB] = 7;
        let mapped = field(&std::fs::read_to_string("/proc/self/status").unwrap(), "VmSize:") << 10;
        setrlimit(Resource::RLIMIT_AS, (mapped + 300 * MIB) as u64, u64::MAX).unwrap();
        assert_eq!(block.resized(1200 * MIB).bytes()[1099 * MIB], 7);
    });
}

#[test]
fn a_block_that_was_freed_while_locked_goes_back() {
    in_every_variant_at_once(&[], || {
        let before = resident_bytes();
        let locked = [MIB, 12 * MIB, 12 * MIB, 40 * MIB].map(|size| Block::new(size).filled());
        // SAFETY: the page is the block's.
        locked.iter().for_each(|block| assert_eq!(unsafe { libc::mlock(block.pages().0, 4096) }, 0));
        locked.into_iter().for_each(Block::free);
        eventually("the blocks have gone", || resident_bytes() < before + 4 * MIB);
    });
}

#[test]
fn memory_that_was_kept_from_children_reaches_them_once_it_has_been_freed() {
    in_every_variant_at_once(&[], || {
        for advice in [libc::MADV_DONTFORK, libc::MADV_WIPEONFORK] {
            for size in [300 * KIB, 8 * MIB, 8 * MIB, 40 * MIB, 40 * MIB, 40 * MIB] {
                let buffer = Block::aligned(size, 4096, false);
                buffer.advise(advice);
                buffer.resized(size.min(MIB)).free();
                let (small, mut large) = (blocks(MIB, 1000), Block::new(size).filled());
                in_forked_child(|| {
                    assert!(large.bytes().iter().step_by(4096).all(|&byte| byte == 1));
                    drop(small);
                });
                large.free();
            }
        }
    });
}

#[test]
fn advice_is_undone_for_a_reused_block_that_grew_into_new_pages() {
    in_every_variant_at_once(&[], || {
        Block::new(MIB).filled().free();
        let buffer = Block::new(300 * KIB).resized(6 * MIB);
        buffer.advise(libc::MADV_WIPEONFORK);
        buffer.free();
        let mut next = Block::new(6 * MIB).filled();
        in_forked_child(|| assert!(next.bytes().iter().step_by(4096).all(|&byte| byte == 1)));
    });
}

#[test]
fn advice_is_undone_for_the_first_blocks_of_a_size_and_the_longest_although_their_pages_were_used() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let advise_and_reuse = |size| {
            // One block's worth lies free and resident when the next is made.
            let used = Block::new(size * 2).filled().resized(300 * KIB);
            let buffer = Block::new(size);
            buffer.advise(libc::MADV_WIPEONFORK);
            buffer.free();
            let mut next = Block::new(size).filled();
            in_forked_child(|| assert!(next.bytes().iter().step_by(4096).all(|&byte| byte == 1), "{size}"));
            [used, next].into_iter().for_each(Block::free);
        };
        advise_and_reuse(MIB);
        (0..100).for_each(|_| Block::new(2 * MIB).filled().free());
        [3 * MIB, 600 * KIB].into_iter().for_each(advise_and_reuse);
    });
}

#[test]
fn a_block_that_starts_on_a_page_of_the_kernels_shares_its_last_with_no_other() {
    in_every_variant_at_once(&[], || {
        for size in (0..16).map(|step| 300 * KIB + step * 5 * KIB) {
            for first in [size / 2, size, 2 * size] {
                // SAFETY: the block is live.
                let usable = unsafe {
                    rseq_alloc::usable_size(Block::aligned(first, page_size(), false).resized(size).0)
                };
                assert!(usable >= size.next_multiple_of(page_size()), "{usable} for {size}, from {first}");
            }
            // One that has to move gets room to spare.
            let [block, _neighbour] = [size; 2].map(|size| Block::aligned(size, page_size(), false));
            // SAFETY: the block is live.
            let usable = unsafe { rseq_alloc::usable_size(block.resized(size + page_size()).0) };
            assert!(usable.is_multiple_of(page_size()), "{usable}, from {size}");
        }
    });
}

#[test]
fn advice_is_undone_for_what_is_left_of_a_block_that_shrank() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        for left in [20 * KIB, 100 * KIB, 256 * KIB, 600 * KIB] {
            let buffer = Block::new(MIB);
            buffer.advise(libc::MADV_WIPEONFORK);
            buffer.resized(left).free();
            let smaps = std::fs::read_to_string("/proc/self/smaps").unwrap();
            assert!(
                !smaps.lines().any(|line| line.starts_with("VmFlags:") && line.contains(" wf")),
                "{left}"
            );
        }
    });
}
