//! The middle layer against a model of which objects are out.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::run_cache::RunCache;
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
    Put { class: usize, cpu: u32, count: usize, stride: usize, retire: bool },
    Drain,
    RefuseMemory(bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let place = || (0..SIZES.len(), 0..20u32, 1..=MAX_BATCH);
    let step = prop_oneof![
        10 => (place(), 1..12usize).prop_map(|((class, cpu, most), times)| Step::Take { class, cpu, most, times }),
        30 => (place(), 1..50usize, any::<bool>())
            .prop_map(|((class, cpu, count), stride, retire)| Step::Put { class, cpu, count, stride, retire }),
        1 => Just(Step::Drain),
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

proptest! {
    #![proptest_config(crate::testing::seeded(64))]

    #[test]
    fn no_object_is_lost_doubled_or_written_while_it_is_out(steps in steps()) {
        let pages = page_heap(Backend::Legacy);
        let middle = Middle::new(pages);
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
                Step::Put { class: index, cpu, count, stride, retire } => {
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
                        if retire { middle.retire(class(index), &objects) } else { middle.put(CpuId(cpu), class(index), &objects) }
                    }
                }
                Step::Drain => _ = middle.drain(),
                Step::RefuseMemory(refuse) => {
                    refusing = refuse;
                    pages.os().state().refusals.map_beyond = refuse.then_some(0);
                }
            }
            for (index, held) in held.iter().enumerate() {
                let usage = middle.usage(class(index));
                let free = usage.central_objects + usage.transfer_objects;
                prop_assert_eq!(usage.spans * class(index).span_objects(), held.len() + free);
            }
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
    let span = || (0..class.span_objects()).flat_map(|_| take(&middle, 0, class, 1)).collect::<Vec<_>>();
    let (full, sparse) = (span(), span());
    // SAFETY: the objects are not used again.
    unsafe {
        middle.retire(class, &full[..1]);
        middle.retire(class, &sparse[1..]);
    }
    assert_eq!(take(&middle, 0, class, 1), full[..1]);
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
