//! Where each back end puts runs.

use std::collections::BTreeSet;

use super::*;

/// One page at the largest page size.
const EIGHTH: Pages = Pages(Pages::HUGE.0 / 8);

#[test]
fn freed_neighbours_merge_into_a_run_that_is_used_again() {
    for mut model in BACKENDS.map(Model::new) {
        model.heap.set_timed(true);
        let (piece, count) = (Pages::holding(64 << 10), 512);
        (0..count).for_each(|_| _ = model.allocate(Request::of(piece)).unwrap());
        (0..count).for_each(|index| model.free(index * 7));
        let mapped = model.heap.usage().mapped;
        model.allocate(Request::of(piece * (count / 8))).unwrap();
        assert_eq!(model.heap.usage().mapped, mapped);
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(32))]

    #[test]
    fn releasing_changes_no_later_choice(
        steps in prop::collection::vec((1..3usize << 20, any::<usize>(), 0..5u8), 1..300),
    ) {
        let [kept, released] = [false, true].map(|releases| {
            let mut model = Model::new(Backend::Legacy);
            model.heap.configure(Backend::Legacy, crate::settings::HugePages::Never, KEEP_TIME);
            let base = model.allocate(Request::of(Pages::ONE)).unwrap().start();
            let step = |&(bytes, which, kind): &(usize, usize, u8)| match kind {
                0..3 => model.allocate(Request::of(Pages::holding(bytes))).map(|span| span.start().0.wrapping_sub(base.0)),
                _ => (model.free(which), releases.then(|| model.heap.release(Urgency::Pressing)), None).2,
            };
            steps.iter().filter_map(step).collect::<Vec<_>>()
        });
        prop_assert_eq!(kept, released);
    }
}

#[test]
fn an_aligned_run_takes_a_hole_that_fits_exactly() {
    for mut model in BACKENDS.map(Model::new) {
        let request = Request { align: EIGHTH * 2, ..Request::of(EIGHTH * 2) };
        let runs = [(); 12].map(|()| model.allocate(request).unwrap());
        let hole = runs[5].start();
        model.free_runs([runs[5]]);
        assert_eq!(model.allocate(request).unwrap().start(), hole);
    }
}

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
fn routine_release_breaks_no_huge_page_of_a_dense_heap_and_pressure_does() {
    let (mut model, pages) = full_huge_pages(32);
    model.free_runs(pages[..8].iter().map(|runs| runs[1]).chain(pages[20].iter().copied()));
    assert_eq!(model.heap.release(Urgency::Routine), Pages::HUGE);
    assert_eq!(model.heap.os().state().splits, 0);
    assert_eq!(model.heap.release(Urgency::Pressing), EIGHTH * 8);
}

#[test]
fn a_run_grows_in_place_across_huge_pages_and_gives_them_back_when_it_shrinks() {
    let (mut model, runs) = heap_of(1, EIGHTH);
    for eighths in [3, 8, 13, 30, 16, 9, 1] {
        model.resize(0, EIGHTH * eighths);
        assert_eq!(runs[0].pages(), EIGHTH * eighths);
    }
    model.heap.release(Urgency::Pressing);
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
    model.heap.release(Urgency::Pressing);
    model.heap.trim_metadata();
    assert!(model.heap.usage().metadata_bytes < (large / 4).min(256 << 10), "{:?}", model.heap.usage());
}

#[test]
fn pressure_breaks_the_emptiest_huge_page_first() {
    let (mut model, pages) = full_huge_pages(8);
    let intact = pages[5][1].range();
    model.free_runs([pages[5][1]]);
    model.free_runs([0, 1, 2, 4, 6].map(|index| pages[3][index]));
    model.heap.with_keeper(|keeper| keeper.limits.hard = Pages::ZERO);
    model.heap.settle(EIGHTH * 5, || {});
    assert_eq!((model.heap.usage().resident, Backed(model.heap.map()).pages(intact)), (EIGHTH, EIGHTH));
}
