//! Which memory gets huge pages, and which keeps them.

use super::*;
use crate::settings::HugePages;

#[test]
fn routine_release_takes_whole_huge_pages_and_spares_a_few_scattered_ones() {
    let mut model = Model::new(Backend::Legacy);
    model.heap.set_timed(true);
    let piece = Request::of(Pages::holding(256 << 10));
    (0..256).for_each(|_| _ = model.allocate(piece).unwrap());
    (0..32).for_each(|_| model.free(100));
    [10, 20, 30].into_iter().for_each(|index| model.free(index));
    let released = model.heap.release(Urgency::Routine);
    assert!(released >= Pages::HUGE * 3 && released.0.is_multiple_of(Pages::HUGE.0), "{released:?}");
    assert_eq!(model.heap.os().state().splits, 0);
    model.heap.release(Urgency::Pressing);
    assert!(model.heap.os().state().splits >= 3);
}

#[test]
fn blocks_of_a_size_get_huge_pages_while_those_before_them_were_filled() {
    for model in BACKENDS.map(Model::new) {
        let pages = Pages::HUGE * 2;
        let request = Request {
            filling: Filling::Unknown { block_bytes: pages.bytes(), zeroed: false },
            ..Request::of(pages)
        };
        let gets_huge_pages = |filled: u8| {
            let before = model.heap.os().state().huge_bytes;
            let run = model.heap.allocate(request).unwrap();
            // SAFETY: the run is this test's.
            unsafe {
                (run.span.address() as *mut u8).write_bytes(1, if filled == 1 { pages.bytes() } else { 2000 })
            };
            u8::from(model.heap.os().state().huge_bytes > before)
        };
        assert_eq!([0, 0, 1, 1, 0, 1, 1, 1, 1, 1].map(gets_huge_pages), [0, 0, 0, 1, 1, 0, 1, 1, 1, 1]);
    }
}

/// Grows the heap to `mib`, and says whether the last huge page that it reached was asked for.
fn grow(heap: &PageHeap<FakeOs>, mib: usize, fault_ms: u64) -> bool {
    heap.os().state().fault_time = Duration::from_millis(fault_ms);
    let mut before = 0;
    for goal in [mib - 2, mib] {
        before = heap.os().state().huge_bytes;
        while heap.usage().in_use.bytes() < goal << 20 {
            heap.allocate(Request::of(Pages::HUGE / 8)).unwrap();
        }
    }
    heap.os().state().huge_bytes > before
}

#[test]
fn slow_faults_pause_huge_pages_for_three_rounds() {
    let heap = page_heap(Backend::Legacy);
    assert!(!grow(heap, 2, 0) && grow(heap, 8, 1));
    assert!(!grow(heap, 18, 15) && !grow(heap, 60, 0));
    (0..3).for_each(|_| heap.forgive_slow_faults());
    assert!(grow(heap, 70, 0));
}

#[test]
fn dense_memory_is_faulted_in_by_one_call_while_huge_pages_are_paused() {
    let heap = page_heap(Backend::Legacy);
    assert!(!grow(heap, 18, 15));
    let before = heap.os().state().populated_bytes;
    assert!(!grow(heap, 60, 0));
    heap.allocate(Request { filling: Filling::Sparse, ..Request::of(Pages::HUGE * 4) }).unwrap();
    assert_eq!(heap.os().state().populated_bytes - before, 42 << 20);
}

#[test]
fn the_hugepage_back_end_waits_for_slow_faults() {
    assert!(grow(page_heap(Backend::HugePage), 24, 15));
}

#[test]
fn the_hugepage_back_end_keeps_huge_pages_whole_through_a_short_ebb() {
    let mut model = Model::new(Backend::HugePage);
    model.heap.set_timed(true);
    (0..256).for_each(|_| _ = model.allocate(Request::of(Pages::holding(256 << 10))).unwrap());
    (0..128).rev().for_each(|index| model.free(2 * index));
    let breaks_any_after = |time| {
        model.heap.os().state().now += time;
        model.heap.tick(Duration::MAX, Habit::RunsUpkeep);
        model.heap.settle(Pages::MAX, || ());
        model.heap.os().state().splits > 0
    };
    assert_eq!([KEEP_TIME / 16; 6].map(breaks_any_after), [false, false, false, false, true, true]);
}

#[test]
fn a_program_can_insist_on_them() {
    let heap = page_heap(Backend::Legacy);
    heap.configure(Backend::Legacy, HugePages::Always, KEEP_TIME);
    assert!(grow(heap, 24, 15));
}

#[test]
fn memory_that_comes_back_in_small_pages_is_collapsed_only_if_new_memory_gets_huge_ones() {
    let collapses = |small_fault: Duration, small_pages_by_turn: [bool; 2]| {
        let mut model = Model::new(Backend::Legacy);
        model.heap.configure(Backend::Legacy, HugePages::Always, KEEP_TIME);
        for small_pages in small_pages_by_turn {
            model.heap.os().state().small_pages = small_pages;
            model.heap.os().state().fault_time = small_fault * if small_pages { 1 } else { 50 };
            (0..8).for_each(|_| _ = model.allocate(Request::of(Pages::HUGE)).unwrap());
            model.free_all();
            model.heap.release(Urgency::Pressing);
        }
        model.heap.os().state().collapses > 0
    };
    // From a fast machine to an emulated one.
    for small_fault in [200, 2_000, 40_000].map(Duration::from_nanos) {
        let outcomes =
            [[false, true], [false, false], [true, true]].map(|turns| collapses(small_fault, turns));
        assert_eq!(outcomes, [true, false, false], "{small_fault:?}");
    }
}
