//! Loops that offer resident pages to blocks that will barely be written, and loops that must not suffer for it.

use super::process::{Block, Process, TOUCHED};
use super::{KIB, MIB, most_unwritten, setups};
use crate::testing::fake_memory::Data;
use crate::testing::fake_os::Refusals;

const SIZES: [usize; 6] = [40 * KIB, 200 * KIB, 700 * KIB, 3 * MIB, 12 * MIB, 31 * MIB];

/// Each round writes every page of a scratch buffer and frees it, and then keeps a `table` of which it writes one.
fn keep_tables(data: Data, table: impl Fn(&mut Process, usize) -> Block) {
    for (setup, size) in setups(false).zip(SIZES).chain(setups(true).zip(SIZES.into_iter().rev())) {
        let mut process = Process::new(setup, 1);
        let rounds = (300 * MIB / size).clamp(40, 2000);
        for round in 1..=rounds {
            let scratch = process.allocate(size, 8, false);
            process.write(&scratch, 0..size, data);
            process.free(scratch);
            let table = table(&mut process, size);
            process.write(&table, 0..100, Data::Filled);
            let allowed = 8 * MIB + size + size / 2 + 2 * most_unwritten(size) + round * 4 * setup.page_size;
            assert!(
                process.resident() <= allowed,
                "{} in round {round} of {size}, {setup:?}",
                process.resident()
            );
        }
    }
}

#[test]
fn tables_do_not_soak_up_scratch_pages_whatever_those_hold() {
    for data in [Data::Filled, TOUCHED, Data::Zero] {
        for (align, zeroed) in [(8, false), (8, true), (4096, false)] {
            keep_tables(data, |process, size| process.allocate(size, align, zeroed));
        }
    }
}

#[test]
fn nor_do_tables_that_grow_into_them() {
    keep_tables(Data::Filled, |process, size| process.resize(process.allocate(size / 16, 8, false), size));
}

#[test]
fn nor_do_tables_that_take_old_data_along_when_they_move() {
    keep_tables(Data::Filled, |process, size| process.resize(process.allocate(size, 8, false), size * 2));
    keep_tables(Data::Filled, |process, size| process.resize(process.allocate(size * 5 / 4, 8, false), size));
}

#[test]
fn slabs_whose_slots_are_barely_used_get_few_huge_pages_even_among_dense_ones() {
    for (setup, slots) in setups(true).zip([4, 8, 16, 16, 16, 32]) {
        let mut process = Process::new(setup, 1);
        for round in 1..=100 {
            process.filled(4 * MIB);
            let slab = process.allocate(4 * MIB, 8, false);
            for start in (0..4 * MIB).step_by(4 * MIB / slots) {
                process.write(&slab, start..start + 4000, Data::Filled);
            }
            let written = round * (4 * MIB + slots * 2 * setup.page_size);
            assert!(process.resident() <= written + most_unwritten(4 * MIB), "{round}, {setup:?}");
        }
    }
}

#[test]
fn loops_over_blocks_that_are_written_reuse_their_pages() {
    for (setup, size) in setups(true).zip(SIZES) {
        for (data, zeroed) in [(Data::Filled, false), (TOUCHED, false), (Data::Filled, true)] {
            let mut process = Process::new(setup, 1);
            let mut job = || {
                let (before, mut blocks) = (process.faulted(), Vec::new());
                for _ in 0..60 * MIB / size {
                    blocks.push(process.allocate(size, 8, zeroed));
                    process.write(blocks.last().unwrap(), 0..size, data);
                }
                blocks.into_iter().for_each(|block| process.free(block));
                process.faulted() - before
            };
            let faulted = [(); 8].map(|()| job());
            assert!(faulted[3..].iter().sum::<usize>() <= 4 * MIB, "{faulted:?} for {size}, {setup:?}");
        }
    }
}

#[test]
fn a_job_that_allocates_all_its_large_blocks_before_it_fills_any_comes_to_reuse_their_pages() {
    for (setup, size) in setups(true).zip([300 * KIB, 700 * KIB, MIB, 3 * MIB, 12 * MIB, 31 * MIB]) {
        let mut process = Process::new(setup, 1);
        let mut job = || {
            let before = process.faulted();
            let blocks: Vec<_> = (0..100 * MIB / size).map(|_| process.allocate(size, 8, false)).collect();
            blocks.iter().for_each(|block| process.write(block, 0..size, Data::Filled));
            blocks.into_iter().for_each(|block| process.free(block));
            process.faulted() - before
        };
        let faulted = [(); 10].map(|()| job());
        assert!(faulted[6..].iter().sum::<usize>() <= 4 * MIB, "{faulted:?} for {size}, {setup:?}");
        // That has earned tables of the same kind no more than a few times what the job wrote.
        for _ in 0..2000 * MIB / size {
            let scratch = process.filled(size);
            process.free(scratch);
            process.allocate(size, 8, false);
        }
        assert!(process.resident() < 800 * MIB, "{} for {size}, {setup:?}", process.resident());
    }
}

#[test]
fn zeroed_blocks_are_zero_even_where_the_kernel_refuses_to_release_or_only_says_that_it_has() {
    for (setup, size) in setups(false).zip(SIZES) {
        let mut process = Process::new(setup, 1);
        for turn in 0..300 * MIB / size.max(MIB) {
            let (release, release_silently) = (turn % 3 == 1, turn % 3 == 2);
            process.os().state().refusals = Refusals { release, release_silently, ..Refusals::default() };
            let scratch = process.allocate(size, 8, false);
            process.write(&scratch, 0..size / [1, 4][turn % 2], Data::Filled);
            process.free(scratch);
            let table = process.allocate(size, 8, true);
            let ends = [table.addresses().start, table.addresses().end - 8];
            let pages = (ends[0].next_multiple_of(4 * KIB)..ends[1]).step_by(4 * KIB);
            assert!(
                process.memory(|memory| pages.chain(ends).all(|word| memory.load(word) == 0)),
                "{turn}, {setup:?}"
            );
        }
    }
}

#[test]
fn barely_used_buffers_recycle_without_a_release() {
    for (setup, size) in setups(true).zip(SIZES) {
        let mut process = Process::new(setup, 1);
        let mut buffers: Vec<_> =
            (0..(100 * MIB / size).min(400)).map(|_| process.allocate(size, 8, false)).collect();
        let releases = process.os().state().releases;
        for turn in 0..2000 {
            process.free(buffers.swap_remove(turn * 7 % buffers.len()));
            buffers.push(process.allocate(size, 8, false));
            process.write(buffers.last().unwrap(), 0..100, Data::Filled);
        }
        // Larger pages of the kernel's hold a probe beside a block's first bytes, which is real waste.
        if setup.page_size == 4 * KIB {
            assert_eq!(process.os().state().releases, releases, "{size}, {setup:?}");
            assert!(process.resident() < 4 * MIB, "{size}, {setup:?}");
        }
    }
}

#[test]
fn a_kind_gets_resident_pages_again_once_its_unwritten_blocks_are_gone() {
    for setup in setups(true) {
        let mut process = Process::new(setup, 1);
        let scratch = |process: &mut Process| {
            let (before, block) = (process.faulted(), process.filled(2 * MIB));
            process.free(block);
            process.faulted() - before
        };
        let mut tables = Vec::new();
        for _ in 0..20 {
            scratch(&mut process);
            tables.push(process.allocate(2 * MIB, 8, false));
        }
        assert!([(); 3].map(|()| scratch(&mut process))[2] > MIB, "{setup:?}");
        tables.into_iter().for_each(|table| process.free(table));
        assert_eq!([(); 6].map(|()| scratch(&mut process))[5], 0, "{setup:?}");
    }
}

#[test]
fn the_gaps_between_unwritten_blocks_do_not_stay_resident() {
    for setup in setups(false).chain(setups(true)) {
        let mut process = Process::new(setup, 1);
        for round in 1..=200 {
            let scratch = process.allocate(13 * MIB, 8, true);
            process.write(&scratch, 0..scratch.size, Data::Filled);
            process.free(scratch);
            process.allocate(13 * MIB, 2 * MIB, false);
            let allowed = 8 * MIB + 2 * 13 * MIB + most_unwritten(13 * MIB);
            assert!(process.resident() <= allowed, "{} in round {round}, {setup:?}", process.resident());
        }
    }
}
