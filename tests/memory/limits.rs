//! The soft and the hard limit. There is no upkeep thread here, so the limits alone do the work.

use rseq_alloc::stats;

use crate::support::probes::*;
use crate::support::stress::Stamped;
use crate::support::{in_every_variant, resident_bytes};

fn heeds_a_soft_limit_of_16_mib() {
    let before = resident_bytes();
    // Allocation goes on above the limit.
    let mut live = blocks(64 * MIB, 4096);
    live.truncate(56 * MIB / 4096);
    // Without the limit this much would stay. With it, only a reserve of a quarter of the limit may.
    assert!(stats().free_bytes < 6 * MIB, "{}", stats());
    drop(live);
    assert!(heap_bytes() <= 16 * MIB, "{}", stats());
    assert!(resident_bytes() < before + heap_bytes() + 4 * MIB);
}

#[test]
fn a_soft_limit_from_the_environment_makes_frees_release_at_once() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_SOFT_LIMIT", "16M")], heeds_a_soft_limit_of_16_mib);
}

#[test]
fn a_soft_limit_from_a_call_applies_to_what_is_free_already_and_can_be_lifted() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        (0..2).for_each(|_| drop(blocks(30 * MIB, 4096)));
        assert!(heap_bytes() >= 30 * MIB);
        rseq_alloc::set_soft_limit_bytes(16 * MIB);
        assert!(heap_bytes() <= 18 * MIB, "{}", stats());
        heeds_a_soft_limit_of_16_mib();
        rseq_alloc::set_soft_limit_bytes(usize::MAX);
        (0..2).for_each(|_| drop(blocks(30 * MIB, 4096)));
        assert!(heap_bytes() >= 30 * MIB);
    });
}

/// The page faults of 200 requests that each fill and free some buffers, once the heap has settled.
fn faults_of_requests() -> usize {
    let serve =
        |count| (0..count).for_each(|_| drop((RawBlocks::new(4 * MIB, 4 * MIB).touch(), blocks(MIB, 2048))));
    serve(10);
    let before = page_faults();
    serve(200);
    page_faults() - before
}

#[test]
fn a_process_that_lives_above_its_soft_limit_keeps_a_working_reserve() {
    for upkeep in ["auto", "off"] {
        let settings = [
            ("RSEQ_ALLOC_UPKEEP", upkeep),
            ("RSEQ_ALLOC_SOFT_LIMIT", "48M"),
            ("RSEQ_ALLOC_HUGE_PAGES", "off"),
        ];
        // One at a time, since a process that is starved for half a second seems to pause.
        in_every_variant(&settings, || {
            let _live = blocks(52 * MIB, 1000);
            // Without one, each request would have over a thousand.
            let faults = faults_of_requests();
            assert!(faults < 200 * 50, "{faults}");
        });
    }
}

#[test]
fn untouched_memory_is_no_pressure_until_it_is_touched() {
    in_every_variant_at_once(&[("RSEQ_ALLOC_SOFT_LIMIT", "80M")], || {
        let table = RawBlocks::new(100 * MIB, 100 * MIB);
        // More than a reserve under pressure may be.
        let job = || {
            drop(blocks(40 * MIB, 4096));
            std::thread::sleep(std::time::Duration::from_millis(100));
            heap_bytes() - 100 * MIB
        };
        eventually("the job's pages are kept", || job() > 38 * MIB);
        table.touch();
        eventually("only a reserve is kept", || job() < 30 * MIB);
    });
}

#[test]
fn the_soft_limit_holds_after_the_main_thread_has_ended() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_SOFT_LIMIT", "48M")], || {
        let after_main = || {
            let statm = || std::fs::read_to_string("/proc/self/statm").unwrap();
            eventually("the main thread has ended", || statm().starts_with("0 "));
            let _live = blocks(56 * MIB, 4096);
            // Ticks that took those pages for untouched would see no pressure, and keep the job's.
            for _ in 0..8 {
                drop(blocks(40 * MIB, 4096));
                assert!(heap_bytes() < 80 * MIB, "{}", stats());
                std::thread::sleep(std::time::Duration::from_millis(260));
                rseq_alloc::upkeep();
            }
        };
        // SAFETY: the other thread ends the process, and borrows nothing from this one.
        in_forked_child(|| unsafe {
            std::thread::spawn(move || libc::_exit(std::panic::catch_unwind(after_main).is_err().into()));
            libc::syscall(libc::SYS_exit, 0);
        });
    });
}

fn heeds_a_hard_limit_of_48_mib() {
    // Each size finds the memory that the one before has left in the caches.
    for size in [4096, MIB, 32 << 10, 11 * MIB, 2048] {
        let mut live = Vec::with_capacity(48 * MIB / size + 1);
        live.extend(std::iter::from_fn(|| Stamped::new(size, 7)).take(live.capacity()));
        assert!((42 * MIB..=48 * MIB).contains(&(live.len() * size)), "{} of {size}", live.len());
        // Free pages that share a page of the kernel's with a block cannot go.
        assert!(heap_bytes() <= 48 * MIB + crate::support::excess_of_pages(2), "{}", stats());
    }
    assert!(Stamped::new(2 << 30, 0).is_none());
}

#[test]
fn a_hard_limit_from_the_environment_gives_null_and_the_heap_recovers() {
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_HARD_LIMIT", "48 MiB")], heeds_a_hard_limit_of_48_mib);
}

#[test]
fn a_hard_limit_from_a_call_spares_live_blocks_and_can_be_lifted() {
    in_every_variant_at_once(&[NO_UPKEEP], || {
        let live = blocks(64 * MIB, 4096);
        rseq_alloc::set_hard_limit_bytes(48 * MIB);
        assert!(Stamped::new(MIB, 0).is_none());
        drop(live);
        heeds_a_hard_limit_of_48_mib();
        rseq_alloc::set_hard_limit_bytes(usize::MAX);
        assert!(Stamped::new(64 * MIB, 0).is_some());
    });
}

#[test]
fn a_block_grows_in_place_where_the_hard_limit_leaves_no_room_to_move_it() {
    use std::alloc::{GlobalAlloc, Layout};
    in_every_variant_at_once(&[NO_UPKEEP, ("RSEQ_ALLOC_HARD_LIMIT", "64M")], || {
        let (below, layout) = (Stamped::new(24 * MIB, 0).unwrap(), Layout::new::<[u8; 10 * MIB]>());
        // SAFETY: the layout has a size.
        let block = unsafe { rseq_alloc::RseqAlloc.alloc(layout) };
        drop(below);
        let _apart = Stamped::new(48 * MIB, 0).unwrap();
        // SAFETY: the block is live with this layout.
        assert_eq!(unsafe { rseq_alloc::RseqAlloc.realloc(block, layout, 11 * MIB) }, block);
    });
}
