//! The per-thread caches against a source that knows each object.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::PerThreadCaches;
use super::record::Record;
use crate::front::Fetch;
use crate::front::tuning::SMALLEST_THREAD_BUDGET;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::testing::fake_source::FakeSource;
use crate::testing::{class_of, leak};

type Caches = PerThreadCaches<FakeSource>;

fn caches() -> &'static Caches {
    leak(PerThreadCaches::new(leak(FakeSource::default())))
}

/// A record of the calling thread's, which may have several.
#[derive(Clone, Copy)]
struct Owner(&'static Caches, &'static Record);

impl Owner {
    fn of(caches: &'static Caches) -> Self {
        Self(caches, caches.create().unwrap())
    }

    fn allocate(self, class: SizeClass) -> Option<Object> {
        // SAFETY: the record is this thread's.
        unsafe {
            self.1.pop(class).or_else(|| Some(self.0.refill(self.1, ArenaId::FIRST, class, Fetch::Batch)?.0))
        }
    }

    fn free(self, class: SizeClass, object: Object) {
        // SAFETY: the record is this thread's, and the tests give up objects of that class.
        unsafe {
            if !self.1.push::<true>(class, object) {
                self.0.overflow(self.1, ArenaId::FIRST, class, object, self.0.source.spill());
            }
        }
    }

    fn swing(self, class: SizeClass, depth: usize) {
        let objects: Vec<_> = (0..depth).map(|_| self.allocate(class).unwrap()).collect();
        objects.into_iter().for_each(|object| self.free(class, object));
    }

    fn exit(self) {
        // SAFETY: the record is this thread's, and the tests use it no more.
        unsafe { self.0.destroy(self.1) };
    }
}

#[derive(Clone, Debug)]
enum Step {
    Allocate { size: usize, count: usize },
    Free { count: usize },
    Start,
    Exit,
    EmptyAll,
    Suspend,
    EmptySuspended,
    Fall(bool),
    Total(usize),
    Exhaust(bool),
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let size = (3..=18u32, any::<usize>()).prop_map(|(bits, number)| 1 + number % (1 << bits));
    let step = prop_oneof![
        12 => (size, 1..300usize).prop_map(|(size, count)| Step::Allocate { size, count }),
        12 => (1..400usize).prop_map(|count| Step::Free { count }),
        2 => Just(Step::Start),
        1 => Just(Step::Exit),
        3 => prop_oneof![Just(Step::EmptyAll), Just(Step::Suspend), Just(Step::EmptySuspended)],
        1 => any::<bool>().prop_map(Step::Fall),
        1 => (0..4usize << 20).prop_map(Step::Total),
        1 => prop::bool::weighted(0.3).prop_map(Step::Exhaust),
    ];
    prop::collection::vec((any::<usize>(), step), 1..80)
}

proptest! {
    #![proptest_config(crate::testing::seeded(48))]

    #[test]
    fn every_byte_is_held_or_cached_within_the_budgets(steps in steps()) {
        let caches = caches();
        let (mut owners, mut held) = (vec![Owner::of(caches)], Vec::<(SizeClass, Object)>::new());
        for (which, step) in steps {
            let which = which % owners.len();
            let owner = owners[which];
            match step {
                Step::Allocate { size, count } => {
                    let objects: Vec<_> = (0..count).map_while(|_| owner.allocate(class_of(size))).collect();
                    prop_assert!(objects.len() == count || caches.source.exhausted.load(Ordering::Relaxed));
                    held.extend(objects.into_iter().map(|object| (class_of(size), object)));
                }
                Step::Free { count } => for (class, object) in held.drain(held.len().saturating_sub(count)..) {
                    owner.free(class, object);
                    prop_assert!(owner.1.bytes() <= owner.1.budget.get() + class.size());
                },
                Step::Start => owners.push(Owner::of(caches)),
                Step::Exit if owners.len() > 1 => owners.swap_remove(which).exit(),
                Step::Exit => {}
                Step::EmptyAll => prop_assert_eq!(caches.usage().bytes, caches.empty_all(None)),
                Step::Suspend => caches.suspend_all(),
                Step::EmptySuspended => _ = caches.empty_suspended(Some(owner.1)),
                Step::Fall(falling) => caches.source.falling.store(falling, Ordering::Relaxed),
                Step::Total(bytes) => caches.set_total(bytes),
                Step::Exhaust(exhausted) => caches.source.exhausted.store(exhausted, Ordering::Relaxed),
            }
            let (usage, held_bytes) = (caches.usage(), held.iter().map(|(class, _)| class.size()).sum::<usize>());
            prop_assert_eq!((usage.threads, usage.bytes + held_bytes), (owners.len(), caches.source.bytes_out()));
            let above_floors = owners.iter().map(|owner| owner.1.budget.get() - SMALLEST_THREAD_BUDGET).sum::<usize>();
            prop_assert!(above_floors <= usage.total_budget);
        }
        held.into_iter().for_each(|(class, object)| owners[0].free(class, object));
        owners.into_iter().for_each(Owner::exit);
        prop_assert_eq!(caches.source.objects_out(), 0);
    }
}

#[test]
fn a_list_starts_slowly_and_grows_to_what_is_used() {
    let (owner, class) = (Owner::of(caches()), class_of(64));
    owner.swing(class, 1);
    assert_eq!(owner.0.source.objects_out() * class.size(), 4 << 10);
    (0..10).for_each(|_| owner.swing(class, 1000));
    assert!(owner.1.bytes() >= 1000 * class.size());
}

#[test]
fn collection_takes_from_lists_that_go_unused() {
    let (owner, cold, hot) = (Owner::of(caches()), class_of(512), class_of(1024));
    owner.0.set_total(0);
    (0..10).for_each(|_| owner.swing(cold, 200));
    (0..50).for_each(|_| owner.swing(hot, 120));
    // SAFETY: the record is this thread's.
    let length = |class| std::iter::from_fn(|| unsafe { owner.1.pop(class) }).count();
    assert!(length(cold) <= 25 && length(hot) >= 100);
}

#[test]
fn a_thread_with_the_smallest_budget_keeps_a_working_set_of_many_sizes() {
    let owner = Owner::of(caches());
    owner.0.set_total(0);
    let mut misses = 0;
    for request in 0..400 {
        let allocate = |index: usize| {
            let scrambled = (request * 100 + index).pow(2);
            let least = 8 << (scrambled % 100_003 % 7);
            let class = class_of(least + scrambled % 99_991 % least);
            // SAFETY: the record is this thread's.
            let object = unsafe { owner.1.pop(class) }.or_else(|| {
                misses += usize::from(request >= 300);
                owner.allocate(class)
            });
            (class, object.unwrap())
        };
        let objects: Vec<_> = (0..100).map(allocate).collect();
        objects.into_iter().for_each(|(class, object)| owner.free(class, object));
    }
    assert!(misses < 100, "{misses} of 10,000 allocations missed");
}

#[test]
fn a_thread_that_needs_more_takes_budget_from_another() {
    let (caches, classes) = (caches(), [48 << 10, 64 << 10, 96 << 10].map(class_of));
    caches.set_total(2 << 20);
    let [first, second] = [(); 2].map(|()| Owner::of(caches));
    classes.repeat(20).into_iter().for_each(|class| first.swing(class, 48));
    assert_eq!(first.1.budget.get(), (2 << 20) - SMALLEST_THREAD_BUDGET);
    classes.repeat(20).into_iter().for_each(|class| second.swing(class, 48));
    assert!(second.1.budget.get() >= 900 << 10);
    assert_eq!(first.1.budget.get() + second.1.budget.get(), 2 << 20);
}

#[test]
fn the_cache_of_a_thread_that_ended_unnoticed_is_reaped() {
    let caches = caches();
    std::thread::spawn(|| Owner::of(caches).swing(class_of(64), 100)).join().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while caches.usage().threads > 0 {
        assert!(Instant::now() < deadline);
        Owner::of(caches).exit();
    }
    assert_eq!(caches.source.objects_out(), 0);
}

#[test]
fn a_round_empties_every_idle_cache_and_fences_only_if_one_holds_objects() {
    let (caches, class) = (caches(), class_of(64));
    let owners: Vec<_> = (0..100).map(|_| Owner::of(caches)).collect();
    let round = |busy: &[Owner]| {
        caches.suspend_all();
        caches.resume_visit(None, true);
        busy.iter().for_each(|owner| owner.swing(class, 3));
        caches.empty_suspended(None);
        caches.resume_visit(None, true);
        owners.iter().filter(|owner| owner.1.bytes() > 0).count()
    };
    assert_eq!((round(&owners), round(&owners), caches.fences()), (100, 100, 0));
    assert_eq!(round(&owners[..7]), 7);
    let fences = caches.fences();
    assert_eq!((round(&owners[..7]), caches.fences()), (7, fences));
}

#[test]
fn thousands_of_idle_caches_are_emptied_over_many_calls() {
    let caches = caches();
    (0..3000).for_each(|_| Owner::of(caches).swing(class_of(1024), 3));
    caches.suspend_all();
    caches.resume_visit(None, true);
    let full = caches.usage().bytes;
    assert!((1..full / 2).contains(&caches.empty_suspended(None)));
    while caches.has_unfinished_visit() {
        let before = caches.usage().bytes;
        caches.resume_visit(None, false);
        assert!((1..full / 2).contains(&(before - caches.usage().bytes)));
    }
    assert_eq!(caches.source.objects_out(), 0);
}

#[test]
fn a_thread_goes_without_a_record_when_none_can_be_mapped() {
    let caches = caches();
    caches.source.os().state().refusals.map_beyond = Some(0);
    assert!(caches.create().is_none());
}

#[test]
fn a_cache_can_be_drained_while_its_thread_uses_it() {
    let (caches, stop) = (caches(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let owner = Owner::of(caches);
            while !stop.load(Ordering::Relaxed) {
                owner.swing(class_of(8), 3);
            }
            owner.exit();
        });
        let (start, mut drains) = (Instant::now(), 0);
        while !worker.is_finished()
            && (drains < 20 || (drains < 20_000 && start.elapsed() < Duration::from_secs(3)))
        {
            drains += usize::from(caches.empty_all(None) > 0);
            (0..200).for_each(|_| std::hint::spin_loop());
        }
        stop.store(true, Ordering::Relaxed);
    });
    assert_eq!(caches.source.objects_out(), 0);
}
