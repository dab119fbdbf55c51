//! Where the hugepage-aware policy puts runs, and which pages it gives up.

use std::collections::BTreeSet;

use crate::back::retention::Urgency;
use crate::back::runs::Request;
use crate::back::tests::Model;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::SpanRef;
use crate::settings::Backend;

/// One page at the largest page size.
const EIGHTH: Pages = Pages(Pages::HUGE.0 / 8);
const AWKWARD: Pages = Pages::holding(2150 << 10);

fn heap_of(count: usize, pages: Pages) -> (Model, Vec<SpanRef>) {
    let mut model = Model::new(Backend::HugePage);
    model.heap.set_timed(true);
    let runs = (0..count).map(|_| model.allocate(Request::of(pages)).unwrap()).collect();
    (model, runs)
}

/// A heap of full huge pages, and the eight runs of each.
fn full_huge_pages(count: usize) -> (Model, Vec<Vec<SpanRef>>) {
    let (model, mut runs) = heap_of(count * 8, EIGHTH);
    runs.sort_by_key(|run| run.start());
    assert_eq!(huge_pages_under(&runs).len(), count);
    (model, runs.chunks(8).map(<[_]>::to_vec).collect())
}

fn huge_pages_under(runs: &[SpanRef]) -> BTreeSet<PageId> {
    let pages = runs.iter().flat_map(|run| run.start().0..run.range().end().0);
    pages.map(|page| PageId(page).align_down(Pages::HUGE)).collect()
}

#[test]
fn a_short_run_goes_to_the_fullest_huge_page_whichever_was_freed_last() {
    for (fuller, emptier) in [(0, 1), (1, 0)] {
        let (mut model, pages) = full_huge_pages(2);
        let hole = pages[fuller][3].start();
        model.free_runs([pages[fuller][3]]);
        model.free_runs([0, 2, 4, 6].map(|index| pages[emptier][index]));
        assert_eq!(model.allocate(Request::of(EIGHTH)).unwrap().start(), hole);
    }
}

#[test]
fn churn_in_a_heap_that_has_shrunk_empties_huge_pages() {
    let (mut model, mut runs) = heap_of(64 * 8, EIGHTH);
    let mut seed = 1usize;
    for step in 0..4000 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        model.free_runs([runs.swap_remove((seed >> 33) % runs.len())]);
        if step >= 48 * 8 {
            runs.push(model.allocate(Request::of(EIGHTH)).unwrap());
        }
    }
    assert!(huge_pages_under(&runs).len() <= 17, "{}", huge_pages_under(&runs).len());
}

#[test]
fn the_rest_of_a_long_runs_last_huge_page_serves_short_runs_but_only_after_the_others() {
    let (mut model, pages) = full_huge_pages(2);
    let long = model.allocate(Request::of(Pages::HUGE + EIGHTH * 7)).unwrap();
    let hole = pages[0][2].start();
    model.free_runs([pages[0][2], pages[0][3]]);
    let starts = [(); 3].map(|()| model.allocate(Request::of(EIGHTH)).unwrap().start());
    assert_eq!(starts, [hole, hole + EIGHTH, long.range().end()]);
}

#[test]
fn a_few_awkward_runs_start_huge_pages_and_many_lie_end_to_end() {
    let (_model, runs) = heap_of(200, AWKWARD);
    assert!(runs[..4].iter().all(|run| run.start() == run.start().align_down(Pages::HUGE)));
    let (covered, needed) = (Pages::HUGE * huge_pages_under(&runs).len(), AWKWARD * runs.len());
    assert!(covered < needed + needed / 12, "{covered:?} for {needed:?}");
}

#[test]
fn a_gap_in_a_region_is_used_again() {
    let (mut model, runs) = heap_of(100, AWKWARD);
    let gap = runs[70].start();
    model.free_runs([runs[70]]);
    assert_eq!(model.allocate(Request::of(AWKWARD)).unwrap().start(), gap);
}

#[test]
fn an_empty_region_serves_short_runs_without_more_memory() {
    let (mut model, runs) = heap_of(100, AWKWARD);
    model.free_runs(runs);
    let backed = model.heap.backed();
    (0..90 * 8).for_each(|_| _ = model.allocate(Request::of(EIGHTH)).unwrap());
    assert_eq!(model.heap.backed(), backed);
}

#[test]
fn routine_release_breaks_no_huge_page_of_a_dense_heap_and_pressure_does() {
    let (mut model, pages) = full_huge_pages(32);
    model.free_runs(pages[..8].iter().map(|runs| runs[1]).chain(pages[20].iter().copied()));
    assert_eq!(model.heap.release(Pages::MAX, Urgency::Routine), Pages::HUGE);
    assert_eq!(model.heap.os().state().splits, 0);
    assert_eq!(model.heap.release(Pages::MAX, Urgency::Pressing), EIGHTH * 8);
}

#[test]
fn pressure_breaks_the_emptiest_huge_page_and_finishes_it_before_another() {
    let (mut model, pages) = full_huge_pages(8);
    let intact = pages[5][1].start();
    model.free_runs([0, 1, 2, 4, 6].map(|index| pages[3][index]));
    model.free_runs([pages[5][1], pages[5][2]]);
    assert_eq!(model.heap.release(EIGHTH * 5, Urgency::Pressing), EIGHTH * 5);
    let run = model.heap.allocate(Request::of(EIGHTH * 2)).unwrap();
    assert_eq!((run.span.start(), run.dirty), (intact, EIGHTH * 2));
    assert_eq!(model.heap.allocate(Request::of(EIGHTH)).unwrap().dirty, Pages::ZERO);
}

#[test]
fn a_run_grows_in_place_across_huge_pages_and_gives_them_back_when_it_shrinks() {
    let (mut model, runs) = heap_of(1, EIGHTH);
    for eighths in [3, 8, 13, 30, 16, 9, 1] {
        model.resize(0, EIGHTH * eighths);
        assert_eq!(runs[0].pages(), EIGHTH * eighths);
    }
    model.heap.release(Pages::MAX, Urgency::Pressing);
    assert_eq!(model.heap.backed(), EIGHTH);
}

#[test]
fn records_grow_no_faster_than_the_heap_and_go_when_it_does() {
    let (model, mut runs) = heap_of(0, EIGHTH);
    let mut metadata_at = |huge_pages: usize| {
        runs.resize_with(huge_pages * 2, || model.heap.allocate(Request::of(EIGHTH * 4)).unwrap().span);
        model.heap.usage().metadata_bytes
    };
    let (small, large) = (metadata_at(512), metadata_at(5120));
    assert!(large <= small * 10 && large < (10 << 30) / 300, "{small} {large}");
    // SAFETY: the runs are this test's, and were never touched.
    runs.into_iter().for_each(|run| unsafe { model.heap.deallocate(run) });
    model.heap.release(Pages::MAX, Urgency::Pressing);
    model.heap.trim_metadata();
    assert!(model.heap.usage().metadata_bytes < (large / 4).min(256 << 10), "{:?}", model.heap.usage());
}
