//! The middle layer against a model of which objects are out.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::partial_spans::PLENTY;
use super::run_cache::RunCache;
use super::span_cache::HANDOVERS;
use super::{Middle, ObjectSource};
use crate::back::runs::Request;
use crate::metadata::batch::{Batch, Object};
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
    Drain,
    Park { cpu: u32 },
    RefuseMemory(bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let place = || (0..SIZES.len(), prop::sample::select(&[0u32, 1, 2, 3, 63, 64, 200][..]), 1..=MAX_BATCH);
    let step = prop_oneof![
        10 => (place(), 1..12usize).prop_map(|((class, cpu, most), times)| Step::Take { class, cpu, most, times }),
        30 => (place(), 1..50usize, any::<bool>())
            .prop_map(|((class, _, count), stride, retire)| Step::Put { class, count, stride, retire }),
        1 => Just(Step::Drain),
        1 => (0..4u32).prop_map(|cpu| Step::Park { cpu }),
        1 => any::<bool>().prop_map(Step::RefuseMemory),
    ];
    prop::collection::vec(step, 1..200)
}

fn class(index: usize) -> SizeClass {
    crate::testing::class_of(SIZES[index])
}

fn take(middle: &Middle<FakeOs>, cpu: u32, class: SizeClass, most: usize) -> Vec<Object> {
    let mut batch = Batch::new();
    middle.take(CpuId(cpu), class, most, &mut batch);
    assert!(batch.len() <= most);
    batch.to_vec()
}

/// Has two CPUs want a span in turn. It leaves nothing allocated.
fn turn_span_cache_on(middle: &Middle<FakeOs>) {
    for turn in 0..=HANDOVERS {
        // SAFETY: the object is not used.
        unsafe { middle.retire(class(3), &take(middle, turn % 2, class(3), 1)) };
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(64))]

    #[test]
    fn no_object_is_lost_doubled_or_written_while_it_is_out(steps in steps()) {
        let pages = page_heap(Backend::Legacy);
        let middle = Middle::new(pages);
        if steps.len() % 2 == 0 {
            turn_span_cache_on(&middle);
        }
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
                Step::Drain => _ = middle.drain(),
                Step::Park { cpu } => _ = middle.park(CpuId(cpu).group()),
                Step::RefuseMemory(refuse) => {
                    refusing = refuse;
                    pages.os().state().refusals.map_beyond = refuse.then_some(0);
                }
            }
            let mut in_spans = middle.empty_span_bytes();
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
        middle.drain();
        prop_assert_eq!(pages.usage().in_use, Pages::ZERO);
        prop_assert!(ends.keys().all(|&start| pages.map().class_at(start) == Some(SizeClass::NONE)));
        // SAFETY: the heap is this case's alone.
        unsafe { pages.os().unmap_all() };
    }
}

#[test]
fn objects_come_from_the_fullest_span() {
    let (middle, class) = (Middle::new(page_heap(Backend::Legacy)), class(4));
    let [full, sparse] = [(); 2].map(|()| take_spans(&middle, 0, class, 1));
    // SAFETY: the objects are not used again.
    unsafe {
        middle.retire(class, &full[..1]);
        middle.retire(class, &sparse[1..]);
    }
    assert_eq!(take(&middle, 0, class, 1), full[..1]);
}

/// Takes `spans` spans' worth of objects, one at a time.
fn take_spans(middle: &Middle<FakeOs>, cpu: u32, class: SizeClass, spans: usize) -> Vec<Object> {
    (0..spans * class.span_objects()).flat_map(|_| take(middle, cpu, class, 1)).collect()
}

#[test]
fn a_cpu_cuts_its_own_spans_until_another_has_plenty() {
    let (middle, class) = (Middle::new(page_heap(Backend::Legacy)), class(4));
    let spans = 4 * PLENTY.div_ceil(class.span_pages().bytes());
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
fn an_idle_or_parked_cpu_offers_its_last_object() {
    let idle: fn(&Middle<FakeOs>) = |middle| _ = (middle.drain(), middle.drain());
    for rest in [idle, |middle| _ = middle.park(CpuId(1).group())] {
        let (middle, class) = (Middle::new(page_heap(Backend::Legacy)), class(4));
        let objects = take_spans(&middle, 1, class, 1);
        // SAFETY: the object is not used again.
        unsafe { middle.put(class, &objects[..1]) };
        rest(&middle);
        assert_eq!(take(&middle, 2, class, 2), objects[..1]);
    }
}

#[test]
fn a_batch_goes_back_to_the_cpu_that_it_came_from() {
    let (middle, class) = (Middle::new(page_heap(Backend::Legacy)), class(3));
    let objects = take(&middle, 5, class, 32);
    // SAFETY: the objects are not used again.
    unsafe { middle.put(class, &objects) };
    assert!(take(&middle, 6, class, 32).iter().all(|one| !objects.contains(one)));
    assert_eq!(take(&middle, 5, class, 32), objects);
}

#[test]
fn another_groups_last_object_is_found_when_memory_runs_out() {
    let (pages, class) = (page_heap(Backend::Legacy), class(4));
    let middle = Middle::new(pages);
    let objects = take_spans(&middle, 8, class, 1);
    // SAFETY: the object is not used again.
    unsafe { middle.retire(class, &objects[..1]) };
    pages.change_limits(|limits| limits.hard = Pages::ZERO);
    assert_eq!(take(&middle, 16, class, 2), objects[..1]);
}

#[test]
fn a_cpu_reuses_its_empty_spans_in_address_order_once_several_want_spans() {
    let (pages, class) = (page_heap(Backend::Legacy), class(3));
    let middle = Middle::new(pages);
    let swing = |cpu| {
        let objects = take_spans(&middle, cpu, class, (512 << 10) / class.span_pages().bytes());
        // SAFETY: the objects are not used.
        unsafe { middle.retire(class, &objects) };
        objects
    };
    swing(0);
    assert_eq!(middle.empty_span_bytes(), 0);
    turn_span_cache_on(&middle);
    let (first, others) = (swing(0), swing(1));
    let locks = pages.busiest_lock().counts().acquired;
    let again = swing(0);
    assert_eq!(pages.busiest_lock().counts().acquired, locks);
    assert!(again.is_sorted() && again.len() == first.len() && !again.contains(&others[0]));
    assert_eq!(middle.empty_span_bytes(), pages.usage().in_use.bytes());
    assert!(middle.drain() > 0);
    assert_eq!(pages.usage().in_use, Pages::ZERO);
}

#[test]
fn empty_spans_give_way_to_another_length_and_to_another_cpu() {
    let pages = page_heap(Backend::Legacy);
    let middle = Middle::new(pages);
    turn_span_cache_on(&middle);
    for (cpu, class) in [(0, class(3)), (0, class(6)), (1, class(6))] {
        let objects = take_spans(&middle, cpu, class, (7 << 20) / class.span_pages().bytes());
        assert!(pages.usage().in_use.bytes() <= 11 << 20, "{:?}", pages.usage());
        // SAFETY: the objects are not used.
        unsafe { middle.retire(class, &objects) };
    }
}

#[test]
fn page_runs_are_cached_only_after_the_page_heaps_lock_was_fought_over() {
    let (pages, cache) = (page_heap(Backend::Legacy), RunCache::new());
    let request = Request::of(Pages::holding(512 << 10));
    // SAFETY: the run is not used.
    let cycle = || unsafe { cache.deallocate(pages, cache.allocate(pages, request).unwrap().span) };
    cycle();
    assert_eq!(cache.bytes(), 0);
    while pages.busiest_lock().counts().contended < 32 {
        pages.busiest_lock().acquire();
        std::thread::scope(|scope| {
            scope.spawn(|| pages.usage());
            std::thread::sleep(std::time::Duration::from_millis(1));
            // SAFETY: acquired above.
            unsafe { pages.busiest_lock().release() };
        });
    }
    let before = pages.busiest_lock().counts().acquired;
    (0..1000).for_each(|_| cycle());
    assert!(pages.busiest_lock().counts().acquired - before < 100);
    assert_eq!(cache.bytes(), pages.usage().in_use.bytes());
    assert!(cache.drain(pages) > 0);
    assert_eq!(pages.usage().in_use, Pages::ZERO);
}
