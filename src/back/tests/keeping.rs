//! What the page heap keeps for a job that comes back.

use super::*;

/// Allocates `mib` in blocks of `pages` and frees them. Says how many MiB the heap grew by.
fn job(model: &mut Model, mib: usize, pages: Pages) -> usize {
    let before = model.heap.backed();
    (0..(mib << 20) / pages.bytes()).for_each(|_| _ = model.allocate(Request::of(pages)).unwrap());
    let grown = model.heap.backed() - before;
    model.free_all();
    grown.bytes() >> 20
}

#[test]
fn a_job_that_recurs_keeps_its_pages_from_its_second_run_until_it_stops() {
    for pages in [Pages::HUGE / 4, Pages::HUGE * 10] {
        for mut model in BACKENDS.map(Model::new) {
            assert_eq!(job(&mut model, 100, pages), 100);
            assert!(model.heap.backed().bytes() <= 4 << 20);
            assert!(job(&mut model, 100, pages) >= 96);
            for _ in 0..3 {
                model.tick(1);
                assert!(job(&mut model, 100, pages) <= 4);
            }
            let sizes = [(); 2].map(|()| (model.tick(1), model.heap.backed().bytes() >> 20).1);
            assert!(sizes[0] >= 96 && sizes[1] <= 8, "{sizes:?}");
            model.tick(1);
            assert_eq!(model.heap.backed(), Pages::ZERO);
        }
    }
}

#[test]
fn what_a_recurring_job_found_in_caches_is_kept_when_they_hand_it_down() {
    for mut model in BACKENDS.map(Model::new) {
        let cached = [(); 20].map(|()| model.heap.allocate(Request::of(Pages::HUGE)).unwrap().span);
        (0..2).for_each(|_| _ = job(&mut model, 80, Pages::HUGE));
        // SAFETY: the spans are this test's, and unused.
        cached.into_iter().for_each(|span| unsafe { model.heap.deallocate(span) });
        (0..2).for_each(|_| model.tick(0));
        assert!(job(&mut model, 100, Pages::HUGE) <= 4);
    }
}

#[test]
fn a_block_with_a_mapping_of_its_own_never_gets_old_pages() {
    let mut model = Model::new(Backend::Legacy);
    for _ in 0..5 {
        assert_eq!(job(&mut model, 64, Pages::HUGE * 32), 64);
        assert_eq!(model.heap.usage().mapped, Pages::ZERO);
    }
}

#[test]
fn one_call_releases_no_more_than_its_budget() {
    let mut model = Model::new(Backend::Legacy);
    (0..2).for_each(|_| _ = job(&mut model, 200, Pages::HUGE));
    model.heap.os().state().now += KEEP_TIME * 2;
    model.heap.tick(Duration::MAX, Habit::RunsUpkeep);
    let sizes =
        [(); 3].map(|()| (model.heap.settle(Pages::HUGE * 4, || {}), model.heap.backed().bytes() >> 20).1);
    assert_eq!(sizes, [192, 184, 176]);
}
