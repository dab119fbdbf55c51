//! The sections against a plain Rust slab, and the caches against a source that knows each object.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::PerCpuCaches;
use super::handover::Reach;
use super::sections::{self, Section};
use super::slab::{SHORT_ARRAYS, Slab};
use crate::front::Fetch;
use crate::front::tuning::{LARGE_DROP, OWN_BUDGET};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::middle::ObjectSource;
use crate::middle::leases::Lease;
use crate::system::local::Seat;
use crate::testing::fake_source::FakeSource;
use crate::testing::{allowed_cpus, class_of, leak, move_to, own_area, under_signals};

type Caches = PerCpuCaches<FakeSource>;

fn caches() -> &'static Caches {
    leak(PerCpuCaches::new(leak(FakeSource::default())))
}

/// A thread that uses one arena on whichever CPU it is.
struct User {
    caches: &'static Caches,
    seat: Seat,
    arena: ArenaId,
}

impl User {
    fn of(caches: &'static Caches) -> Self {
        let seat = Seat::new();
        // SAFETY: the area is this thread's for life.
        unsafe { seat.set_area(own_area()) };
        Self { caches, seat, arena: ArenaId::FIRST }
    }

    /// Pins the calling thread, and gives it a slab of its own with no capacity.
    fn pinned() -> (Self, &'static Slab) {
        assert!(move_to(allowed_cpus()[0]));
        let user = Self::of(caches());
        let slab = user.caches.attach(&user.seat, user.lease()).unwrap();
        (user, slab)
    }

    fn lease(&self) -> Lease {
        Lease { arena: self.arena, holder: Some(self.seat.cpu()) }
    }

    fn allocate(&self, class: SizeClass) -> Option<Object> {
        let refill = || Some(self.caches.refill(&self.seat, self.lease(), class, Fetch::Batch)?.0);
        sections::pop(self.seat.view(), class).or_else(refill)
    }

    fn free(&self, class: SizeClass, object: Object) {
        // SAFETY: the tests give up objects of that class.
        unsafe {
            if !sections::push::<true>(self.seat.view(), class, object.as_ptr()) {
                self.caches.overflow(&self.seat, self.lease(), class, object, self.caches.source.spill());
            }
        }
    }

    /// Allocates `depth` objects and frees them.
    fn swing(&self, class: SizeClass, depth: usize) {
        let objects: Vec<_> = (0..depth).map(|_| self.allocate(class).unwrap()).collect();
        objects.into_iter().for_each(|object| self.free(class, object));
    }
}

fn raise(slab: &Slab, class: SizeClass, capacity: usize) {
    let mut ledger = slab.ledger.lock();
    ledger.capacities.set(class, capacity);
    // SAFETY: the lock is held, and the tests stay within the short array.
    unsafe { slab.raise(class, capacity) };
}

/// Sections never touch an object, so any address will do.
fn token(number: usize) -> Object {
    Object::new(((number + 1) * 8) as *mut u8).unwrap()
}

/// Repeats a section until the kernel lets it finish.
fn unaborted<T>(slab: &Slab, section: Section, mut run: impl FnMut() -> T) -> T {
    loop {
        let before = slab.aborts()[section as usize];
        let result = run();
        if slab.aborts()[section as usize] == before {
            return result;
        }
    }
}

#[derive(Clone, Debug)]
enum SlabStep {
    Pop,
    Push,
    PopBatch(usize),
    PushBatch(usize),
    Grow(usize),
    Lower(usize),
    Suspend,
}

fn slab_steps() -> impl Strategy<Value = Vec<(usize, SlabStep)>> {
    let count = || prop_oneof![0..5usize, 0..=MAX_BATCH];
    let step = prop_oneof![
        4 => Just(SlabStep::Pop),
        4 => Just(SlabStep::Push),
        4 => count().prop_map(SlabStep::PopBatch),
        4 => count().prop_map(SlabStep::PushBatch),
        3 => count().prop_map(SlabStep::Grow),
        2 => count().prop_map(SlabStep::Lower),
        1 => Just(SlabStep::Suspend),
    ];
    prop::collection::vec((0..4usize, step), 1..300)
}

/// One class of a slab, in plain Rust.
#[derive(Default)]
struct PlainStack {
    objects: Vec<Object>,
    capacity: usize,
}

impl PlainStack {
    fn room(&self, most: usize) -> usize {
        most.min(self.capacity - self.objects.len())
    }

    fn pop(&mut self, most: usize) -> Vec<Object> {
        self.objects.split_off(self.objects.len().saturating_sub(most))
    }

    fn push(&mut self, objects: &[Object]) -> usize {
        let count = self.room(objects.len());
        self.objects.extend(&objects[..count]);
        count
    }
}

#[derive(Clone, Debug)]
enum CacheStep {
    Allocate { size: usize, count: usize },
    Free { count: usize },
    Move(usize),
    Switch(usize),
    Empty(usize),
    Suspend,
    EmptySuspended,
    Shed,
    Fall(bool),
    Budget(usize),
    Exhaust(bool),
}

fn cache_steps() -> impl Strategy<Value = Vec<CacheStep>> {
    let size = prop_oneof![1..200usize, 1..10_000usize, 1..=256usize << 10];
    let step = prop_oneof![
        12 => (size, 1..300usize).prop_map(|(size, count)| CacheStep::Allocate { size, count }),
        10 => (1..400usize).prop_map(|count| CacheStep::Free { count }),
        2 => any::<usize>().prop_map(CacheStep::Move),
        2 => (0..3usize).prop_map(CacheStep::Switch),
        1 => (0..3usize).prop_map(CacheStep::Empty),
        4 => prop_oneof![Just(CacheStep::Suspend), Just(CacheStep::EmptySuspended), Just(CacheStep::Shed)],
        1 => any::<bool>().prop_map(CacheStep::Fall),
        1 => (0..1usize << 20).prop_map(CacheStep::Budget),
        1 => prop::bool::weighted(0.3).prop_map(CacheStep::Exhaust),
    ];
    prop::collection::vec(step, 1..80)
}

/// The objects in all slabs, after checking each slab's accounting.
fn audit(caches: &Caches) -> usize {
    let (mut objects, mut granted) = (0, 0);
    for (_, slab) in caches.slabs.iter() {
        let capacities = &slab.ledger.lock().capacities;
        for class in SizeClass::all() {
            assert_eq!(slab.capacity(class), capacities.of(class));
            assert!(slab.length(class) <= capacities.of(class));
            objects += slab.length(class);
        }
        assert_eq!(
            capacities.charged(),
            SizeClass::all().map(|class| capacities.of(class) * class.size()).sum::<usize>()
        );
        assert!(capacities.charged() <= caches.fixed_budget().unwrap_or(OWN_BUDGET + capacities.granted));
        granted += capacities.granted;
    }
    assert_eq!(caches.granted.load(Ordering::Relaxed), granted);
    objects
}

proptest! {
    #![proptest_config(crate::testing::seeded(48))]

    #[test]
    fn the_sections_agree_with_a_plain_slab(steps in slab_steps()) {
        let (user, slab) = User::pinned();
        let (view, classes) = (user.seat.view(), [8, 16, 230 << 10, 256 << 10].map(class_of));
        let mut stacks: [PlainStack; 4] = Default::default();
        for (number, (index, step)) in steps.into_iter().enumerate() {
            let (class, plain) = (classes[index], &mut stacks[index]);
            let fresh: Vec<_> = (0..MAX_BATCH).map(|index| token(number * MAX_BATCH + index)).collect();
            // SAFETY: tokens are not touched.
            let push = || unsafe { sections::push::<false>(view, class, fresh[0].as_ptr()) };
            match step {
                SlabStep::Pop => {
                    assert_eq!(unaborted(slab, Section::Pop, || sections::pop(view, class)), plain.pop(1).pop());
                }
                SlabStep::Push => assert_eq!(usize::from(unaborted(slab, Section::Push, push)), plain.push(&fresh[..1])),
                SlabStep::PopBatch(most) => {
                    let mut batch = Batch::new();
                    unaborted(slab, Section::PopBatch, || sections::pop_batch(view, class, most, &mut batch));
                    assert_eq!(*batch, plain.pop(most));
                }
                SlabStep::PushBatch(count) => {
                    // SAFETY: as above.
                    let push_batch = || unsafe { sections::push_batch(view, class, &fresh[..count]) };
                    assert_eq!(unaborted(slab, Section::PushBatch, push_batch), &fresh[plain.push(&fresh[..count])..count]);
                }
                SlabStep::Grow(more) => {
                    plain.capacity = (plain.capacity + more).min(SHORT_ARRAYS.capacity(class));
                    raise(slab, class, plain.capacity);
                }
                SlabStep::Lower(capacity) => {
                    let ledger = &mut *slab.ledger.lock();
                    let mut closed = user.caches.close(&user.seat, slab, ledger, Reach::Here).unwrap();
                    assert!(sections::pop(view, class).is_none() && !push());
                    plain.capacity = plain.capacity.min(capacity);
                    assert_eq!(closed.lower(class, usize::MAX, capacity), plain.pop(plain.objects.len().saturating_sub(capacity)));
                }
                SlabStep::Suspend => {
                    user.caches.suspend_all();
                    assert!(sections::pop(view, class).is_none() && !push());
                    user.caches.close(&user.seat, slab, &mut slab.ledger.lock(), Reach::Here).unwrap().hand_to(user.lease().holder);
                }
            }
            prop_assert_eq!(slab.length(class), plain.objects.len());
        }
    }

    #[test]
    fn every_object_is_held_or_cached_within_the_budget(steps in cache_steps()) {
        let (caches, cpus) = (caches(), allowed_cpus());
        let (mut user, mut held) = (User::of(caches), Vec::new());
        for step in steps {
            match step {
                CacheStep::Allocate { size, count } => for _ in 0..count {
                    let object = user.allocate(class_of(size));
                    prop_assert!(object.is_some() || caches.source.exhausted.load(Ordering::Relaxed));
                    prop_assert!(object.is_none_or(|object| caches.source.class_of(object) == Some(class_of(size))));
                    held.extend(object.map(|object| (class_of(size), object)));
                },
                CacheStep::Free { count } => {
                    held.drain(held.len().saturating_sub(count)..).for_each(|(class, object)| user.free(class, object));
                }
                CacheStep::Move(which) => _ = move_to(cpus[which % cpus.len()]),
                CacheStep::Switch(arena) => user.arena = ArenaId::wrapping(arena),
                CacheStep::Empty(arena) => {
                    let before = caches.source.bytes_out();
                    let emptied = caches.empty(&user.seat, ArenaId::wrapping(arena));
                    prop_assert_eq!(caches.source.bytes_out() + emptied, before);
                }
                CacheStep::Suspend => caches.suspend_all(),
                CacheStep::EmptySuspended => _ = caches.empty_suspended(&user.seat),
                CacheStep::Shed => _ = caches.shed_idle_classes(&user.seat, user.arena),
                CacheStep::Fall(falling) => caches.source.falling.store(falling, Ordering::Relaxed),
                CacheStep::Budget(bytes) => caches.set_budget(&user.seat, bytes),
                CacheStep::Exhaust(exhausted) => caches.source.exhausted.store(exhausted, Ordering::Relaxed),
            }
            prop_assert_eq!(audit(caches) + held.len(), caches.source.objects_out());
        }
        held.into_iter().for_each(|(class, object)| user.free(class, object));
        caches.empty_all(&user.seat);
        prop_assert_eq!((audit(caches), caches.source.objects_out()), (0, 0));
        prop_assert_eq!(caches.fences(), 0, "one thread needs no fence");
    }
}

#[test]
fn sections_miss_without_an_area_a_slab_a_class_or_the_right_cpu() {
    let ((user, slab), class) = (User::pinned(), class_of(64));
    let (no_slab, no_area) = (User::of(user.caches).seat, Seat::new());
    raise(slab, class, 4);
    // SAFETY: the slab lasts for good, and tokens are not touched.
    unsafe {
        no_area.remember(slab.head());
        let push =
            |seat: &Seat, class, number| sections::push::<true>(seat.view(), class, token(number).as_ptr());
        let misses =
            |seat: &Seat, class| sections::pop(seat.view(), class).is_none() && !push(seat, class, 1);
        assert!(unaborted(slab, Section::Push, || push(&user.seat, class, 0)));
        assert!(!push(&user.seat, class, 0), "it is on top already");
        assert!(misses(&no_slab, class) && misses(&no_area, class) && misses(&user.seat, SizeClass::NONE));
        assert!(allowed_cpus()[1..].iter().all(|&cpu| !move_to(cpu) || misses(&user.seat, class)));
    }
    assert_eq!((slab.length(class), slab.capacity(class)), (1, 4));
}

#[test]
fn the_kernel_aborts_every_kind_of_section_and_an_abort_changes_nothing() {
    let ((user, slab), class) = (User::pinned(), class_of(64));
    let (view, tokens) = (user.seat.view(), (0..9).map(token).collect::<Vec<_>>());
    let deadline = Instant::now() + Duration::from_secs(300);
    raise(slab, class, 16);
    under_signals(|| {
        while slab.aborts().iter().any(|&count| count < 20) {
            assert!(Instant::now() < deadline, "{:?}", slab.aborts());
            // SAFETY: tokens are not touched.
            (0..1000).for_each(|_| unsafe {
                let mut batch = Batch::new();
                assert!(
                    unaborted(slab, Section::PushBatch, || sections::push_batch(view, class, &tokens[..8]))
                        .is_empty()
                );
                assert!(unaborted(slab, Section::Push, || sections::push::<false>(
                    view,
                    class,
                    tokens[8].as_ptr()
                )));
                assert_eq!(unaborted(slab, Section::Pop, || sections::pop(view, class)), Some(tokens[8]));
                unaborted(slab, Section::PopBatch, || sections::pop_batch(view, class, 100, &mut batch));
                assert_eq!(*batch, tokens[..8]);
            });
        }
    });
}

/// Has a worker on each of `cpus` use one slab, with stamped objects, while the calling thread runs
/// `disturb` on the last CPU. It ends after enough fences, or once it is clear that there are none.
fn share_one_slab(cpus: [usize; 2], disturb: impl Fn(&User)) {
    let (caches, allowed, class) = (caches(), allowed_cpus(), class_of(64));
    let stop = AtomicBool::new(false);
    let work = |lane: usize| {
        move_to(allowed[cpus[lane] % allowed.len()]);
        let user = User::of(caches);
        for stamp in (lane << 32..).take_while(|_| !stop.load(Ordering::Relaxed)) {
            let word = |object: Object| object.as_ptr().cast::<usize>().wrapping_add(1);
            let pair = [(); 2].map(|()| user.allocate(class).unwrap());
            for (index, object) in pair.into_iter().enumerate() {
                // SAFETY: the object is this thread's, and has two words.
                unsafe { word(object).write_volatile(2 * stamp + index) };
            }
            for (index, object) in pair.into_iter().enumerate() {
                // SAFETY: as above.
                assert_eq!(unsafe { word(object).read_volatile() }, 2 * stamp + index);
                user.free(class, object);
            }
        }
    };
    let user = User::of(caches);
    std::thread::scope(|scope| {
        let workers = [0, 1].map(|lane| scope.spawn(move || work(lane)));
        move_to(allowed[allowed.len() - 1]);
        let start = Instant::now();
        let goes_on = || caches.fences() < 50_000 && start.elapsed() < Duration::from_secs(3);
        while (goes_on() || (allowed.len() > 1 && caches.fences() < 20))
            && !workers.iter().any(|worker| worker.is_finished())
        {
            disturb(&user);
        }
        stop.store(true, Ordering::Relaxed);
    });
    caches.empty_all(&user.seat);
    assert_eq!((audit(caches), caches.source.objects_out()), (0, 0));
}

#[test]
fn a_slab_can_be_emptied_while_threads_allocate_from_it() {
    share_one_slab([0, 0], |user| {
        user.caches.empty(&user.seat, user.arena);
        (0..200).for_each(|_| std::hint::spin_loop());
    });
}

#[test]
fn two_busy_cpus_can_take_one_slab_from_each_other() {
    share_one_slab([0, 1], |user| {
        user.caches.suspend_all();
        std::thread::sleep(Duration::from_millis(1));
    });
}

#[test]
fn a_stream_gets_two_batches_and_a_swing_gets_its_depth() {
    let ((user, slab), streamed, swung) = (User::pinned(), class_of(32), class_of(48));
    (0..5000).for_each(|_| _ = user.allocate(streamed));
    (0..20).for_each(|_| user.swing(swung, 1000));
    assert_eq!(slab.capacity(streamed), 2 * streamed.batch());
    assert!(slab.capacity(swung) >= 1000);
}

#[test]
fn a_large_drop_cuts_every_small_class_to_a_stream() {
    let (user, slab) = User::pinned();
    let [other, dropped, medium] = [64, 512, 24 << 10].map(class_of);
    (0..8).for_each(|_| {
        [(other, 1000), (medium, 10)].into_iter().for_each(|(class, depth)| user.swing(class, depth))
    });
    assert!(slab.length(other) >= 1000);
    (0..8).for_each(|_| user.swing(dropped, 3 * LARGE_DROP / dropped.size()));
    assert_eq!((slab.length(other), slab.capacity(other)), (0, 2 * other.batch()));
    assert_eq!(slab.capacity(dropped), 2 * dropped.batch());
    assert!(slab.length(medium) >= 10);
}

#[test]
fn a_class_that_misses_steals_from_a_cold_one() {
    let ((user, slab), cold, hot) = (User::pinned(), class_of(512), class_of(1024));
    user.caches.set_budget(&user.seat, 256 << 10);
    (0..20).for_each(|_| user.swing(cold, 1000));
    assert_eq!(slab.capacity(cold), 512);
    (0..200).for_each(|_| user.swing(hot, 200));
    assert!(slab.capacity(hot) >= 190, "{}", slab.capacity(hot));
    assert_eq!(audit(user.caches), user.caches.source.objects_out());
}

#[test]
fn only_classes_that_have_stopped_missing_are_shed() {
    let ((user, slab), old, new) = (User::pinned(), class_of(80 << 10), class_of(64));
    let shed = || user.caches.shed_idle_classes(&user.seat, user.arena);
    let other = class_of(96 << 10);
    (0..20).for_each(|_| [old, other].into_iter().for_each(|class| user.swing(class, 30)));
    assert_eq!(shed(), 0);
    user.swing(new, 100);
    let (stale, fresh) =
        (slab.length(old) * old.size() + slab.length(other) * other.size(), slab.length(new));
    assert_eq!(shed(), stale);
    assert_eq!((slab.length(old), slab.length(new), audit(user.caches)), (0, fresh, fresh));
}

#[test]
fn a_busy_slab_gives_up_a_quiet_class_and_its_grant_by_itself_and_an_idle_one_is_emptied() {
    let ((user, slab), quiet, busy) = (User::pinned(), class_of(80 << 10), class_of(64));
    (0..20).for_each(|_| [quiet, class_of(96 << 10)].into_iter().for_each(|class| user.swing(class, 30)));
    assert!(user.caches.granted.load(Ordering::Relaxed) > 0);
    for _ in 0..3 {
        user.caches.suspend_all();
        user.swing(busy, 10);
        assert_eq!(user.caches.empty_suspended(&user.seat), 0);
    }
    assert_eq!((slab.capacity(quiet), user.caches.granted.load(Ordering::Relaxed)), (0, 0));
    user.caches.suspend_all();
    assert!(user.caches.empty_suspended(&user.seat) > 0);
    assert_eq!((slab.capacity(busy), user.caches.source.objects_out()), (0, 0));
}

#[test]
fn objects_are_served_one_by_one_while_a_slab_cannot_be_mapped() {
    let (user, class) = (User::of(caches()), class_of(64));
    user.caches.source.os().state().refusals.map_beyond = Some(0);
    user.swing(class, 10);
    assert_eq!((user.caches.has_slab(user.arena), user.caches.source.objects_out()), (false, 0));
}
