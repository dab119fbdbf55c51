//! Mapping and unmapping, and getting round a starved thread.

use super::*;

#[test]
fn address_space_that_small_runs_used_up_serves_any_size_once_they_are_free() {
    for mut model in BACKENDS.map(Model::new) {
        model.heap.os().state().refusals.map_beyond = Some(1100 << 20);
        while model.allocate(Request::of(Pages::holding(3 << 20))).is_some() {}
        assert!(model.heap.usage().in_use.bytes() > 1000 << 20);
        model.free_all();
        model.allocate(Request::of(Pages::holding(1 << 30))).unwrap();
    }
}

#[test]
fn a_request_that_nothing_could_make_room_for_leaves_the_heap_as_it_was() {
    for mut model in BACKENDS.map(Model::new) {
        model.heap.os().state().refusals.map_beyond = Some(1 << 30);
        model.allocate(Request::of(Pages::HUGE * 4)).unwrap();
        model.free_all();
        let before = model.heap.usage();
        assert!(model.allocate(Request::of(Pages::holding(1 << 40))).is_none());
        assert_eq!(
            (model.heap.usage().mapped, model.heap.usage().resident),
            (before.mapped, before.resident)
        );
    }
}

#[test]
fn a_heap_that_gave_up_its_end_grows_there_again() {
    for mut model in BACKENDS.map(Model::new) {
        let start = model.allocate(Request::of(Pages::HUGE * 8)).unwrap().address();
        model.free_all();
        model.heap.give_up_address_space();
        assert_eq!(model.heap.usage().mapped, Pages::ZERO);
        assert_eq!(model.allocate(Request::of(Pages::HUGE * 8)).unwrap().address(), start);
    }
}

#[test]
fn a_block_with_its_own_mapping_keeps_its_contents_when_it_grows_and_shrinks() {
    let mut model = Model::new(Backend::Legacy);
    let span = model.allocate(Request::of(Pages::HUGE * 16)).unwrap();
    for pages in [Pages::HUGE * 40 + Pages(3), Pages::HUGE + Pages(1)] {
        model.apply(Step::Resize(0, pages));
        assert_eq!((span.pages(), model.heap.usage().mapped), (pages, pages));
    }
}

#[test]
fn short_blocks_use_up_no_mappings_however_they_are_aligned_or_were_made() {
    let mut model = Model::new(Backend::Legacy);
    let aligned = model.allocate(Request { align: Pages::HUGE * 64, ..Request::of(Pages::ONE) }).unwrap();
    assert_eq!(aligned.origin(), Origin::Heap);
    let long = model.allocate(Request::of(Pages::HUGE * 16)).unwrap();
    // SAFETY: the run is this test's.
    assert!(!unsafe { model.heap.resize(long, Pages::ONE, Pages::ONE) });
}

#[test]
fn beyond_the_most_mappings_long_blocks_come_from_the_heap() {
    let mut model = Model::new(Backend::Legacy);
    model.heap.shared.lock().own_mappings = crate::back::tuning::MOST_MAPPINGS - 1;
    let origins =
        |model: &mut Model| [(); 2].map(|()| model.allocate(Request::of(Pages::HUGE * 16)).unwrap().origin());
    assert_eq!(origins(&mut model), [Origin::OwnMapping, Origin::Heap]);
    model.free_all();
    assert_eq!(origins(&mut model), [Origin::OwnMapping, Origin::Heap]);
}

#[test]
fn a_thread_gets_and_frees_runs_while_the_lock_is_held_for_good() {
    for mut model in BACKENDS.map(Model::new) {
        let heap = model.heap;
        let requests = [Pages::ONE, Pages::HUGE * 3, Pages::HUGE * 20].map(Request::of);
        requests.into_iter().for_each(|request| _ = model.allocate(request).unwrap());
        // Without a guard, since it stands for another thread's.
        heap.busiest_lock().acquire();
        model.free_all();
        let kept = requests.map(|request| model.allocate(request).unwrap());
        model.free_runs([kept[1], kept[2]]);
        // SAFETY: it was acquired above.
        unsafe { heap.busiest_lock().release() };
        assert_eq!(heap.usage().in_use, Pages::ONE);
        model.free_all();
        assert_eq!(heap.usage().in_use, Pages::ZERO);
    }
}
