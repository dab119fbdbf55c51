//! The middle layer against a model of which objects are out.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::sync::Barrier;
use std::time::Duration;

use proptest::prelude::*;

use super::tuning::BYTES_TO_OFFER;
use super::usage::{ClassUsage, MixedUsage};
use super::{Contents, Middle, ObjectSource};
use crate::back::keeper::Urgency;
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::metadata::span::SpanRef;
use crate::settings::Backend;
use crate::system::cpus::CpuId;
use crate::system::memory::SMALLEST_PAGE;
use crate::testing::fake_os::{FakeOs, page_heap_with, page_sizes};

/// Index lists with short and long nodes, full and partial bitmaps, and one object to a span.
const SIZES: [usize; 10] = [8, 16, 24, 64, 1000, 9000, 200_000, 208, 4096, 16 << 10];

#[derive(Clone, Debug)]
enum Step {
    Take {
        class: usize,
        cpu: u32,
        most: usize,
        times: usize,
    },
    Put {
        class: usize,
        count: usize,
        stride: usize,
        retire: bool,
    },
    /// Takes a mebibyte or 8,000 objects, and gives back all but one in `one_in`.
    Strand {
        class: usize,
        cpu: u32,
        one_in: usize,
    },
    Relocate {
        class: usize,
        count: usize,
    },
    Purge {
        everything: bool,
    },
    RefuseRelease(bool),
    TakeRun {
        cpu: u32,
        pages: Pages,
    },
    PutRun {
        which: usize,
    },
    Round,
    Empty {
        cpu: u32,
    },
    RefuseMemory(bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let place = || (0..SIZES.len(), prop::sample::select(&[0u32, 1, 2, 3, 63, 64, 200][..]), 1..=MAX_BATCH);
    let step = prop_oneof![
        10 => (place(), 1..12usize).prop_map(|((class, cpu, most), times)| Step::Take { class, cpu, most, times }),
        30 => (place(), 1..50usize, any::<bool>())
            .prop_map(|((class, _, count), stride, retire)| Step::Put { class, count, stride, retire }),
        8 => (0..3u32, 1..3usize << 20).prop_map(|(cpu, bytes)| Step::TakeRun { cpu, pages: Pages::holding(bytes) }),
        8 => any::<usize>().prop_map(|which| Step::PutRun { which }),
        4 => (place(), 3..40usize).prop_map(|((class, cpu, _), one_in)| Step::Strand { class, cpu, one_in }),
        3 => place().prop_map(|(class, _, count)| Step::Relocate { class, count }),
        5 => any::<bool>().prop_map(|everything| Step::Purge { everything }),
        1 => any::<bool>().prop_map(Step::RefuseRelease),
        1 => Just(Step::Round),
        1 => (0..4u32).prop_map(|cpu| Step::Empty { cpu }),
        1 => any::<bool>().prop_map(Step::RefuseMemory),
    ];
    prop::collection::vec(step, 1..200)
}

pub(super) fn class(index: usize) -> SizeClass {
    crate::testing::class_of(SIZES[index])
}

/// Arenas over a heap of their own, in which each CPU keeps the arena that it gets.
pub(super) fn middle(backend: Backend) -> Box<Middle<FakeOs>> {
    middle_with(backend, page_sizes()[0])
}

fn middle_with(backend: Backend, page_size: usize) -> Box<Middle<FakeOs>> {
    let middle = Box::new(Middle::new(page_heap_with(backend, page_size), ArenaId::FIRST));
    middle.leases.freeze(ArenaId::FIRST, CpuId(0));
    middle
}

pub(super) fn arena(middle: &Middle<FakeOs>, cpu: u32) -> ArenaId {
    middle.lease(CpuId(cpu), &Cell::default()).arena
}

fn usage(middle: &Middle<FakeOs>, class: SizeClass) -> ClassUsage {
    ClassUsage::of([middle], class)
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

/// The blocks that are out, from start to end. Each has a stamp at both ends and on every page between.
#[derive(Default)]
struct Model {
    ends: BTreeMap<usize, usize>,
    held: [Vec<Object>; SIZES.len()],
    runs: Vec<SpanRef>,
    refusing: bool,
}

fn stamps(block: Range<usize>) -> impl Iterator<Item = *mut usize> {
    let last = block.end - size_of::<usize>();
    block.step_by(SMALLEST_PAGE).chain([last]).map(|address| address as *mut usize)
}

impl Model {
    fn enter(&mut self, block: Range<usize>) {
        assert!(self.ends.range(..block.end).next_back().is_none_or(|(_, &before)| before <= block.start));
        self.ends.insert(block.start, block.end);
        // SAFETY: the block is the test's.
        stamps(block).for_each(|stamp| unsafe { stamp.write(!stamp.addr()) });
    }

    fn strike(&mut self, start: usize) {
        let end = self.ends.remove(&start).unwrap();
        // SAFETY: the block is the test's.
        assert!(stamps(start..end).all(|stamp| unsafe { stamp.read() } == !stamp.addr()));
    }

    fn hold(&mut self, index: usize, object: Object) {
        assert!(object.addr().get().is_multiple_of(class(index).alignment()));
        self.enter(object.addr().get()..object.addr().get() + class(index).size());
        self.held[index].push(object);
    }

    fn take(&mut self, middle: &Middle<FakeOs>, index: usize, cpu: u32, most: usize) {
        let objects = take(middle, cpu, class(index), most);
        assert!(self.refusing || !objects.is_empty());
        objects.into_iter().for_each(|object| self.hold(index, object));
    }

    /// Gives back objects that have left `held`.
    fn put(&mut self, middle: &Middle<FakeOs>, class: SizeClass, objects: &[Object], retire: bool) {
        for start in objects.iter().map(|object| object.addr().get()) {
            let map = middle.arenas.pages.map();
            assert_eq!(map.object_class_at(start), Some(class));
            self.strike(start);
        }
        // SAFETY: the objects have left the model.
        unsafe { if retire { middle.retire(class, objects) } else { middle.put(class, objects) } }
    }

    fn apply(&mut self, middle: &Middle<FakeOs>, step: Step) {
        match step {
            Step::Take { class, cpu, most, times } => {
                (0..times).for_each(|_| self.take(middle, class, cpu, most))
            }
            Step::Put { class: index, count, stride, retire } => {
                let held = &mut self.held[index];
                let picked =
                    (0..count.min(held.len())).map(|turn| held.swap_remove(turn * stride % held.len()));
                let objects: Vec<_> = picked.collect();
                self.put(middle, class(index), &objects, retire);
            }
            Step::Strand { class: index, cpu, one_in } => {
                let (before, count) = (self.held[index].len(), ((1 << 20) / class(index).size()).min(8000));
                (0..count.div_ceil(32)).for_each(|_| self.take(middle, index, cpu, count.min(32)));
                let (mut freed, mut hasher) = (Vec::new(), DefaultHasher::new());
                // Not by address, which differs from run to run.
                for object in self.held[index].split_off(before) {
                    hasher.write_usize(one_in);
                    let survives = (hasher.finish() as usize).is_multiple_of(one_in);
                    if survives { &mut self.held[index] } else { &mut freed }.push(object);
                }
                self.put(middle, class(index), &freed, true);
            }
            Step::Relocate { class: index, count } => {
                let count = count.min(self.held[index].len());
                let oldest: Vec<_> = self.held[index].drain(..count).collect();
                for object in oldest {
                    let advised = middle.should_move(object.addr().get(), class(index));
                    let successor = middle.take_successor(object.addr().get(), class(index));
                    assert!(advised == successor.is_some() || (advised && self.refusing));
                    match successor {
                        Some(new) => {
                            self.hold(index, new);
                            self.put(middle, class(index), &[object], true);
                        }
                        None => self.held[index].push(object),
                    }
                }
            }
            Step::Purge { everything: true } => _ = middle.purge_all(),
            Step::Purge { everything: false } => {
                middle.review_hollows(Urgency::Pressing);
                middle.purge_due(Duration::ZERO);
            }
            Step::TakeRun { cpu, pages } => {
                let Some(Run { span, backed }) = middle.allocate_run(arena(middle, cpu), Request::of(pages))
                else {
                    return assert!(self.refusing);
                };
                // SAFETY: the run is the test's.
                let is_zero = stamps(span.range().addresses()).all(|word| unsafe { word.read() } == 0);
                assert!(span.pages() == pages && (is_zero || backed > Pages::ZERO));
                self.enter(span.range().addresses());
                self.runs.push(span);
            }
            Step::PutRun { which } => {
                if let Some(span) = which.checked_rem(self.runs.len()).map(|at| self.runs.swap_remove(at)) {
                    self.strike(span.address());
                    // SAFETY: the run has left the model.
                    unsafe { middle.deallocate_run(span) };
                }
            }
            Step::Round => _ = middle.begin_round(),
            Step::Empty { cpu } => _ = middle.empty(arena(middle, cpu)),
            Step::RefuseRelease(refuse) => middle.os().state().refusals.release = refuse,
            Step::RefuseMemory(refuse) => {
                self.refusing = refuse;
                middle.os().state().refusals.map_beyond = refuse.then_some(0);
            }
        }
    }

    /// Every page and every object is in exactly one place.
    fn check(&self, middle: &Middle<FakeOs>) {
        let (mixed, mut lent_bytes) = (MixedUsage::of([middle]), 0);
        let mut returned = mixed.returned_bytes;
        let mut in_spans = mixed.bytes + self.runs.iter().map(|span| span.pages().bytes()).sum::<usize>();
        for (index, held) in self.held.iter().enumerate() {
            let (usage, class) = (usage(middle, class(index)), class(index));
            let free = usage.central_objects + usage.transfer_objects;
            assert_eq!(usage.spans * class.span_objects() + usage.lent_objects, held.len() + free);
            let out = usage.spans * class.span_objects() - usage.central_objects;
            assert!(usage.returned_bytes + out * class.size() <= usage.spans * class.span_pages().bytes());
            in_spans += usage.spans * class.span_pages().bytes();
            returned += usage.returned_bytes;
            lent_bytes += usage.lent_objects * class.size();
        }
        assert!(mixed.bytes == mixed.free_bytes + lent_bytes && mixed.returned_bytes <= mixed.free_bytes);
        assert_eq!(in_spans + middle.supplied_bytes(), middle.arenas.pages.usage().in_use.bytes());
        let pages = middle.arenas.pages;
        assert_eq!(pages.held_and_hard_limit().0, pages.usage().in_use - Pages::within(returned));
    }
}

#[test]
fn no_object_is_lost_doubled_or_written_while_it_is_out() {
    for page in page_sizes() {
        let mixed_and_purged = run_model(if page == SMALLEST_PAGE { 64 } else { 24 }, page);
        // Few spans hold a whole page of the larger sizes, and another seed may reach fewer.
        let must_reach = page == SMALLEST_PAGE && std::env::var_os("TEST_SEED").is_none();
        assert!(mixed_and_purged >= 8 || !must_reach, "only {mixed_and_purged} cases purged a mixed span");
    }
}

/// Says in how many cases a mixed span was purged.
fn run_model(cases: u32, page: usize) -> u32 {
    let mixed_and_purged = Cell::new(0);
    proptest!(crate::testing::seeded(cases), |(steps in steps(), legacy in any::<bool>())| {
        let middle = &*middle_with(if legacy { Backend::Legacy } else { Backend::HugePage }, page);
        let (mut model, mut has_purged_mixed) = (Model::default(), false);
        for step in steps {
            model.apply(middle, step);
            middle.arenas.pages.settle(Pages::MAX, || middle.recall_supplies());
            model.check(middle);
            has_purged_mixed |= MixedUsage::of([middle]).returned_bytes > 0;
        }
        mixed_and_purged.set(mixed_and_purged.get() + u32::from(has_purged_mixed));
        let starts: Vec<_> = model.ends.keys().copied().collect();
        for (index, objects) in std::mem::take(&mut model.held).iter().enumerate() {
            model.put(middle, class(index), objects, true);
        }
        (0..model.runs.len()).for_each(|which| model.apply(middle, Step::PutRun { which }));
        middle.empty_all();
        model.check(middle);
        let map = middle.arenas.pages.map();
        prop_assert_eq!(middle.arenas.pages.usage().in_use, Pages::ZERO);
        prop_assert!(starts.iter().all(|&start| map.class_at(start) == Some(SizeClass::NONE)));
        prop_assert!(starts.iter().all(|&start| map.object_class_at(start).is_none()));
        // SAFETY: the heap is this case's alone.
        unsafe { middle.os().unmap_all() };
    });
    mixed_and_purged.get()
}

/// The kernel's call runs with no lock held, so other threads take and put back objects during it.
#[test]
fn a_span_whose_pages_are_being_released_gives_out_nothing_and_leaves_only_afterwards() {
    for (is_mixed, empties) in [(false, false), (false, true), (true, false), (true, true)] {
        let (middle, lender) = (&*Box::leak(middle(Backend::Legacy)), class(4));
        let (mut model, index) = (Model::default(), if is_mixed { 7 } else { 4 });
        let objects = take_spans(middle, 0, lender, 32);
        let (kept, freed): (Vec<_>, Vec<_>) = objects.iter().partition(|&&object| {
            super::span_of(middle.arenas.pages.map(), object).address() == object.addr().get()
        });
        kept.into_iter().for_each(|object| model.hold(4, object));
        // SAFETY: the objects are not used again.
        unsafe { middle.retire(lender, &freed) };
        middle.empty_all();
        middle.arenas.pages.release(Urgency::Pressing);
        model.take(middle, index, 0, 1);
        assert_eq!(MixedUsage::of([middle]).bytes > 0, is_mixed);
        let pause = crate::testing::leak((Barrier::new(2), Barrier::new(2)));
        middle.os().state().before_next_release = Some(Box::new(|| _ = (pause.0.wait(), pause.1.wait())));
        std::thread::scope(|scope| {
            scope.spawn(|| middle.purge_all());
            pause.0.wait();
            for index in [4, 7].into_iter().filter(|_| empties) {
                let objects = std::mem::take(&mut model.held[index]);
                model.put(middle, class(index), &objects, true);
            }
            (0..60).for_each(|_| model.take(middle, index, 0, MAX_BATCH));
            pause.1.wait();
        });
        model.check(middle);
        for (index, objects) in std::mem::take(&mut model.held).iter().enumerate() {
            model.put(middle, class(index), objects, true);
        }
        middle.empty_all();
        assert_eq!(middle.arenas.pages.usage().in_use, Pages::ZERO);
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
pub(super) fn take_spans(middle: &Middle<FakeOs>, cpu: u32, class: SizeClass, spans: usize) -> Vec<Object> {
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
    assert_eq!(usage(&middle, class).spans, spans + 1);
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
        (usage(&middle, class).transfer_objects, objects)
    };
    let [(first, _), (second, objects)] = [swing(), swing()];
    assert_eq!((first, second), (0, 32));
    assert!(take(&middle, 6, class, 32).iter().all(|one| !objects.contains(one)));
    assert_eq!(swing().1, objects);
    (0..3).for_each(|_| _ = middle.begin_round());
    assert_eq!(usage(&middle, class).transfer_objects, 0);
}

#[test]
fn another_arenas_last_object_is_found_when_memory_runs_out() {
    let (middle, class) = (middle(Backend::Legacy), class(4));
    let objects = take_spans(&middle, 8, class, 1);
    // SAFETY: the object is not used again.
    unsafe { middle.retire(class, &objects[..1]) };
    middle.arenas.pages.with_keeper(|keeper| keeper.limits.hard = Pages::ZERO);
    assert_eq!(take(&middle, 16, class, 2), objects[..1]);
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

#[test]
fn purged_pages_make_room_under_the_hard_limit_and_count_again_when_they_are_used() {
    let (middle, class) = (middle(Backend::Legacy), crate::testing::class_of(16 << 10));
    let pages = middle.arenas.pages;
    let objects = take_spans(&middle, 0, class, 64);
    let freed: Vec<_> = objects.chunks(class.span_objects()).flat_map(|span| &span[1..]).copied().collect();
    // SAFETY: the objects are not used again.
    unsafe { middle.retire(class, &freed) };
    middle.empty_all();
    let (before, purged) = (pages.held_and_hard_limit().0, Pages::within(middle.purge_all()));
    assert_eq!(pages.held_and_hard_limit().0, before - purged);
    pages.with_keeper(|keeper| keeper.limits.hard = before - purged / 2);
    let taken = (0..freed.len()).flat_map(|_| take(&middle, 0, class, 1)).count();
    assert!((freed.len() * 2 / 5..freed.len() * 3 / 5).contains(&taken), "{taken}");
    assert!(pages.held_and_hard_limit().0 <= before - purged / 2);
}

/// Otherwise small survivors pin the free pages, and the next large objects, which no hole fits, grow the heap.
#[test]
fn an_arena_that_has_mixed_spans_fills_holes_before_it_takes_free_pages() {
    let (middle, [lender, borrower]) = (&*middle(Backend::Legacy), [4, 7].map(class));
    let objects = take_spans(middle, 0, lender, 64);
    let spare = middle.allocate_run(ArenaId::FIRST, Request::of(Pages::holding(1 << 20))).unwrap();
    let freed: Vec<_> = objects.chunks(lender.span_objects()).flat_map(|span| &span[1..]).copied().collect();
    // SAFETY: the objects are not used again.
    unsafe { middle.retire(lender, &freed) };
    middle.empty_all();
    middle.arenas.pages.release(Urgency::Pressing);
    take(middle, 0, borrower, 1);
    // SAFETY: the run is not used.
    unsafe { middle.deallocate_run(spare.span) };
    take_spans(middle, 0, borrower, 16);
    assert_eq!(usage(middle, borrower).spans, 0);
}
