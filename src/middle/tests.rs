//! The middle layer against a model of which objects are out.

use std::cell::Cell;
use std::collections::BTreeMap;

use proptest::prelude::*;

use super::tuning::BYTES_TO_OFFER;
use super::{Contents, Middle, ObjectSource};
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::settings::Backend;
use crate::system::cpus::CpuId;
use crate::testing::fake_os::{FakeOs, page_heap};

/// Index lists with short and long nodes, full and partial bitmaps, and one object to a span.
const SIZES: [usize; 7] = [8, 16, 24, 64, 1000, 9000, 200_000];

#[derive(Clone, Debug)]
enum Step {
    Take { class: usize, cpu: u32, most: usize, times: usize },
    Put { class: usize, count: usize, stride: usize, retire: bool },
    TakeRun { cpu: u32, pages: Pages },
    PutRun { cpu: u32, which: usize },
    Round,
    Empty { cpu: u32 },
    RefuseMemory(bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let place = || (0..SIZES.len(), prop::sample::select(&[0u32, 1, 2, 3, 63, 64, 200][..]), 1..=MAX_BATCH);
    let step = prop_oneof![
        10 => (place(), 1..12usize).prop_map(|((class, cpu, most), times)| Step::Take { class, cpu, most, times }),
        30 => (place(), 1..50usize, any::<bool>())
            .prop_map(|((class, _, count), stride, retire)| Step::Put { class, count, stride, retire }),
        8 => (0..3u32, 1..3usize << 20).prop_map(|(cpu, bytes)| Step::TakeRun { cpu, pages: Pages::holding(bytes) }),
        8 => (0..3u32, any::<usize>()).prop_map(|(cpu, which)| Step::PutRun { cpu, which }),
        1 => Just(Step::Round),
        1 => (0..4u32).prop_map(|cpu| Step::Empty { cpu }),
        1 => any::<bool>().prop_map(Step::RefuseMemory),
    ];
    prop::collection::vec(step, 1..200)
}

fn class(index: usize) -> SizeClass {
    crate::testing::class_of(SIZES[index])
}

/// Arenas over a heap of their own, in which each CPU keeps the arena that it gets.
pub(super) fn middle(backend: Backend) -> Box<Middle<FakeOs>> {
    let middle = Box::new(Middle::new(page_heap(backend), ArenaId::FIRST));
    middle.leases.freeze(ArenaId::FIRST, CpuId(0));
    middle
}

pub(super) fn arena(middle: &Middle<FakeOs>, cpu: u32) -> ArenaId {
    middle.lease(CpuId(cpu), &Cell::default()).arena
}

fn take(middle: &Middle<FakeOs>, cpu: u32, class: SizeClass, most: usize) -> Vec<Object> {
    let taken =
        middle.take(arena(middle, cpu), class, most, |batch, contents| Some((batch.to_vec(), contents)));
    let (batch, contents) = taken.unwrap_or((Vec::new(), Contents::Unknown));
    // SAFETY: the objects are the test's.
    let is_zero = |object: &Object| unsafe { object.cast::<usize>().read() } == 0;
    assert!(contents == Contents::Unknown || batch.iter().all(is_zero));
    assert!(batch.len() <= most);
    batch
}

proptest! {
    #![proptest_config(crate::testing::seeded(64))]

    #[test]
    fn no_object_is_lost_doubled_or_written_while_it_is_out(steps in steps(), legacy in any::<bool>()) {
        let middle = middle(if legacy { Backend::Legacy } else { Backend::HugePage });
        let (pages, mut runs) = (middle.pages, Vec::new());
        let mut held: [Vec<Object>; SIZES.len()] = Default::default();
        let (mut ends, mut refusing) = (BTreeMap::new(), false);
        for step in steps {
            match step {
                Step::Take { class: index, cpu, most, times } => for _ in 0..times {
                    let objects = take(&middle, cpu, class(index), most);
                    prop_assert!(refusing || !objects.is_empty());
                    for object in objects {
                        let (start, end) = (object.addr().get(), object.addr().get() + class(index).size());
                        prop_assert!(ends.range(..end).next_back().is_none_or(|(_, &before)| before <= start));
                        prop_assert_eq!(pages.map().class_at(end - 1), Some(class(index)));
                        ends.insert(start, end);
                        // SAFETY: the object is the test's.
                        unsafe { object.cast().write(!start) };
                        held[index].push(object);
                    }
                },
                Step::Put { class: index, count, stride, retire } => {
                    let held = &mut held[index];
                    let picked = (0..count.min(held.len())).map(|turn| held.swap_remove(turn * stride % held.len()));
                    let objects: Vec<_> = picked.collect();
                    for object in &objects {
                        // SAFETY: the object is the test's.
                        prop_assert_eq!(unsafe { object.cast::<usize>().read() }, !object.addr().get());
                        ends.remove(&object.addr().get());
                    }
                    // SAFETY: the objects have left the model.
                    unsafe {
                        if retire { middle.retire(class(index), &objects) } else { middle.put(class(index), &objects) }
                    }
                }
                Step::TakeRun { cpu, pages } => {
                    let Some(Run { span, backed }) = middle.allocate_run(arena(&middle, cpu), Request::of(pages)) else {
                        prop_assert!(refusing);
                        continue;
                    };
                    let std::ops::Range { start, end } = span.range().addresses();
                    prop_assert_eq!(span.pages(), pages);
                    prop_assert!(ends.range(..end).next_back().is_none_or(|(_, &before)| before <= start));
                    for address in (start..end).step_by(Pages::ONE.bytes()) {
                        // SAFETY: the run is the test's.
                        let old = unsafe { (address as *mut usize).replace(!address) };
                        prop_assert!(old == 0 || backed > Pages::ZERO);
                    }
                    ends.insert(start, end);
                    runs.push(span);
                }
                Step::PutRun { cpu, which } => if let Some(span) = which.checked_rem(runs.len()).map(|at| runs.swap_remove(at)) {
                    ends.remove(&span.address());
                    // SAFETY: the run has left the model.
                    unsafe { middle.deallocate_run(arena(&middle, cpu), span) };
                },
                Step::Round => _ = middle.begin_round(),
                Step::Empty { cpu } => _ = middle.empty(arena(&middle, cpu)),
                Step::RefuseMemory(refuse) => {
                    refusing = refuse;
                    pages.os().state().refusals.map_beyond = refuse.then_some(0);
                }
            }
            pages.settle(Pages::MAX, || middle.recall_supplies());
            let mut in_spans = middle.supplied_bytes() + runs.iter().map(|span| span.pages().bytes()).sum::<usize>();
            for (index, held) in held.iter().enumerate() {
                let usage = middle.usage(class(index));
                let free = usage.central_objects + usage.transfer_objects;
                prop_assert_eq!(usage.spans * class(index).span_objects(), held.len() + free);
                in_spans += usage.spans * class(index).span_pages().bytes();
            }
            prop_assert_eq!(in_spans, pages.usage().in_use.bytes());
        }
        // SAFETY: the model is done with its objects.
        held.iter().enumerate().for_each(|(index, objects)| unsafe { middle.retire(class(index), objects) });
        // SAFETY: as above.
        runs.into_iter().for_each(|span| unsafe { middle.deallocate_run(ArenaId::FIRST, span) });
        middle.empty_all();
        prop_assert_eq!(pages.usage().in_use, Pages::ZERO);
        prop_assert!(ends.keys().all(|&start| pages.map().class_at(start) == Some(SizeClass::NONE)));
        // SAFETY: the heap is this case's alone.
        unsafe { pages.os().unmap_all() };
    }
}

#[test]
fn objects_come_from_the_fullest_span() {
    let (middle, class) = (middle(Backend::Legacy), class(4));
    let [full, sparse] = [(); 2].map(|()| take_spans(&middle, 0, class, 1));
    // SAFETY: the objects are not used again.
    unsafe {
        middle.retire(class, &full[..1]);
        middle.retire(class, &sparse[1..]);
    }
    assert_eq!(take(&middle, 0, class, 1), full[..1]);
}

#[test]
fn the_holes_of_equally_full_spans_are_filled_in_address_order() {
    let (middle, class) = (middle(Backend::Legacy), crate::testing::class_of(1024));
    let objects = take_spans(&middle, 0, class, 6);
    let holes: Vec<_> = objects.chunks(class.span_objects()).map(|span| span[0]).collect();
    for span in [3, 5, 1, 4, 2, 0] {
        // SAFETY: the object is not used again.
        unsafe { middle.retire(class, &[holes[span]]) };
    }
    assert_eq!(holes.iter().flat_map(|_| take(&middle, 0, class, 1)).collect::<Vec<_>>(), holes);
}

/// Takes `spans` spans' worth of objects, one at a time.
fn take_spans(middle: &Middle<FakeOs>, cpu: u32, class: SizeClass, spans: usize) -> Vec<Object> {
    (0..spans * class.span_objects()).flat_map(|_| take(middle, cpu, class, 1)).collect()
}

#[test]
fn a_cpu_cuts_its_own_spans_until_another_has_plenty() {
    let (middle, class) = (middle(Backend::Legacy), class(4));
    let spans = 4 * BYTES_TO_OFFER.div_ceil(class.span_pages().bytes());
    let every_other: Vec<_> = take_spans(&middle, 1, class, spans).into_iter().step_by(2).collect();
    // SAFETY: the objects are not used again.
    unsafe { middle.retire(class, &every_other[..1]) };
    take_spans(&middle, 2, class, 1);
    assert_eq!(middle.usage(class).spans, spans + 1);
    // SAFETY: as above.
    unsafe { middle.retire(class, &every_other[1..]) };
    assert!(take_spans(&middle, 2, class, 1).iter().all(|one| every_other.contains(one)));
}

#[test]
fn an_emptied_arena_offers_its_last_object() {
    let (middle, class) = (middle(Backend::Legacy), class(4));
    let objects = take_spans(&middle, 1, class, 1);
    // SAFETY: the object is not used again.
    unsafe { middle.put(class, &objects[..1]) };
    middle.empty(arena(&middle, 1));
    assert_eq!(take(&middle, 2, class, 2), objects[..1]);
}

#[test]
fn a_batch_waits_for_the_cpu_that_it_came_from_once_that_has_come_back_for_one() {
    let (middle, class) = (middle(Backend::Legacy), class(3));
    let swing = || {
        let objects = take(&middle, 5, class, 32);
        // SAFETY: the objects are not used.
        unsafe { middle.put(class, &objects) };
        (middle.usage(class).transfer_objects, objects)
    };
    let [(first, _), (second, objects)] = [swing(), swing()];
    assert_eq!((first, second), (0, 32));
    assert!(take(&middle, 6, class, 32).iter().all(|one| !objects.contains(one)));
    assert_eq!(swing().1, objects);
    (0..3).for_each(|_| _ = middle.begin_round());
    assert_eq!(middle.usage(class).transfer_objects, 0);
}

#[test]
fn another_arenas_last_object_is_found_when_memory_runs_out() {
    let (middle, class) = (middle(Backend::Legacy), class(4));
    let objects = take_spans(&middle, 8, class, 1);
    // SAFETY: the object is not used again.
    unsafe { middle.retire(class, &objects[..1]) };
    middle.pages.with_keeper(|keeper| keeper.limits.hard = Pages::ZERO);
    assert_eq!(take(&middle, 16, class, 2), objects[..1]);
}

#[test]
fn each_arena_reuses_its_own_pages_for_any_size_without_the_page_heaps_lock() {
    let middle = middle(Backend::Legacy);
    let swing = |cpu, class: SizeClass| {
        let objects = take_spans(&middle, cpu, class, (2 << 20) / class.span_pages().bytes());
        // SAFETY: the objects are not used.
        unsafe { middle.retire(class, &objects) };
        objects
    };
    let others = [1, 0, 1, 0, 1, 0, 0, 1].map(|cpu| swing(cpu, class(3)))[7].clone();
    let locks = middle.pages.busiest_lock().counts().acquired;
    assert!(!swing(0, class(3)).contains(&others[0]));
    let run = middle.allocate_run(ArenaId::FIRST, Request::of(Pages::holding(300 << 10))).unwrap();
    // SAFETY: the run is not used.
    unsafe { middle.deallocate_run(ArenaId::FIRST, run.span) };
    assert_eq!(middle.pages.busiest_lock().counts().acquired, locks);
    assert_eq!(middle.supplied_bytes(), middle.pages.usage().in_use.bytes());
    (0..3).for_each(|_| _ = middle.begin_round());
    assert_eq!(middle.pages.usage().in_use, Pages::ZERO);
}

#[test]
fn objects_of_many_pages_are_known_to_be_zero_until_they_have_been_out() {
    for backend in [Backend::Legacy, Backend::HugePage] {
        let (middle, class) = (middle(backend), class(5));
        let take_one =
            || middle.take(ArenaId::FIRST, class, 1, |batch, contents| Some((contents, batch[0]))).unwrap();
        let [(first, _), (second, object)] = [take_one(), take_one()];
        // SAFETY: the object is not used again.
        unsafe { middle.retire(class, &[object]) };
        assert_eq!([first, second], [Contents::Zero; 2]);
        assert_eq!((take_one(), take_one().0), ((Contents::Unknown, object), Contents::Zero));
    }
}
