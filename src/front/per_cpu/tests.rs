//! The sections against a plain Rust slab, and the caches against a source that knows each object.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::slab::{ARRAYS, Gate, Section, Slab};
use super::{OWN_BUDGET, PerCpuCaches};
use crate::front::Keep;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::middle::ObjectSource;
use crate::system::cpus::{CpuId, id_bound};
use crate::system::rseq::{Area, libc_area};
use crate::testing::fake_source::FakeSource;
use crate::testing::{allowed_cpus, class_of, leak, move_to, under_signals};

type Caches = PerCpuCaches<FakeSource>;

fn caches() -> &'static Caches {
    let caches = leak(PerCpuCaches::new(leak(FakeSource::default())));
    assert!(caches.start(id_bound()));
    caches
}

/// The calling thread's area, registered here if libc has none.
fn area() -> &'static Area {
    thread_local!(static OWN: &'static Area = {
        let area = leak(Area::unregistered());
        // SAFETY: the area is never freed, and stays on this thread.
        assert!(unsafe { area.register() });
        area
    });
    libc_area().unwrap_or_else(|| OWN.with(|area| *area))
}

/// Pins the calling thread, and gives its slab with every class closed.
fn pinned_slab(caches: &Caches) -> &'static Slab {
    assert!(move_to(allowed_cpus()[0]));
    let slab = caches.gate.slab(area().cpu()).unwrap();
    assert!(caches.populate(slab));
    slab
}

/// Sections never touch an object, so any address will do.
fn token(number: usize) -> Object {
    Object::new(((number + 1) * 8) as *mut u8).unwrap()
}

/// Repeats a section until the kernel lets it finish.
fn unaborted<T>(gate: &Gate, section: Section, mut run: impl FnMut() -> T) -> T {
    loop {
        let before = gate.aborts(section);
        let result = run();
        if gate.aborts(section) == before {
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
    Shrink(usize),
    Close,
}

fn slab_steps() -> impl Strategy<Value = Vec<(usize, SlabStep)>> {
    let count = || prop_oneof![0..5usize, 0..=MAX_BATCH];
    let step = prop_oneof![
        4 => Just(SlabStep::Pop),
        4 => Just(SlabStep::Push),
        4 => count().prop_map(SlabStep::PopBatch),
        4 => count().prop_map(SlabStep::PushBatch),
        3 => count().prop_map(SlabStep::Grow),
        2 => count().prop_map(SlabStep::Shrink),
        1 => Just(SlabStep::Close),
    ];
    prop::collection::vec((0..4usize, step), 1..300)
}

/// One class of a slab, in plain Rust.
#[derive(Default)]
struct PlainStack {
    objects: Vec<Object>,
    capacity: usize,
    open: bool,
}

impl PlainStack {
    fn room(&self, most: usize) -> usize {
        if self.open { most.min(self.capacity - self.objects.len()) } else { 0 }
    }

    fn pop(&mut self, most: usize) -> Vec<Object> {
        self.objects.split_off(self.objects.len().saturating_sub(if self.open { most } else { 0 }))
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
    Drain(usize, Keep),
    DrainStale(usize),
    Budget(usize),
    Exhaust(bool),
}

fn cache_steps() -> impl Strategy<Value = Vec<CacheStep>> {
    let size = prop_oneof![1..200usize, 1..10_000usize, 1..=256usize << 10];
    let keep = prop::sample::select(vec![Keep::WarmCapacity, Keep::Nothing]);
    let step = prop_oneof![
        12 => (size, 1..300usize).prop_map(|(size, count)| CacheStep::Allocate { size, count }),
        10 => (1..400usize).prop_map(|count| CacheStep::Free { count }),
        2 => any::<usize>().prop_map(CacheStep::Move),
        2 => (any::<usize>(), keep).prop_map(|(cpu, keep)| CacheStep::Drain(cpu, keep)),
        2 => any::<usize>().prop_map(CacheStep::DrainStale),
        1 => (0..1usize << 20).prop_map(CacheStep::Budget),
        1 => prop::bool::weighted(0.3).prop_map(CacheStep::Exhaust),
    ];
    prop::collection::vec(step, 1..80)
}

fn allocate(caches: &Caches, class: SizeClass) -> Option<Object> {
    // SAFETY: the area is this thread's.
    unsafe { caches.gate.pop(area(), class).or_else(|| caches.refill(area(), class)) }
}

fn free(caches: &Caches, class: SizeClass, object: Object) {
    // SAFETY: the area is this thread's, and the tests give up objects of that class.
    unsafe {
        if !caches.gate.push(area(), class, object.as_ptr()) {
            caches.overflow(area(), class, object);
        }
    }
}

/// Allocates `depth` objects and frees them.
fn swing(caches: &Caches, class: SizeClass, depth: usize) {
    let objects: Vec<_> = (0..depth).map(|_| allocate(caches, class).unwrap()).collect();
    objects.into_iter().for_each(|object| free(caches, class, object));
}

fn capacity(caches: &Caches, class: SizeClass) -> usize {
    caches.gate.slab(area().cpu()).unwrap().capacity(class)
}

/// The objects in all slabs, after checking each slab's books.
fn audit(caches: &Caches) -> usize {
    let (mut objects, mut borrowed) = (0, 0);
    for (_, slab) in caches.populated() {
        let capacities = slab.capacities.lock();
        for class in SizeClass::all() {
            assert_eq!(slab.capacity(class), capacities.of(class));
            assert!(slab.length(class) <= capacities.of(class));
            objects += slab.length(class);
        }
        assert_eq!(
            capacities.charged(),
            SizeClass::all().map(|class| capacities.of(class) * class.size()).sum()
        );
        assert!(capacities.charged() <= caches.fixed_budget().unwrap_or(OWN_BUDGET + capacities.borrowed));
        borrowed += capacities.borrowed;
    }
    assert_eq!(caches.lent.load(Ordering::Relaxed), borrowed);
    objects
}

proptest! {
    #![proptest_config(crate::testing::seeded(48))]

    #[test]
    fn the_sections_agree_with_a_plain_slab(steps in slab_steps()) {
        let caches = caches();
        let (gate, area, slab) = (&caches.gate, area(), pinned_slab(caches));
        let classes = [8, 16, 240 << 10, 256 << 10].map(class_of);
        let mut stacks: [PlainStack; 4] = Default::default();
        for (number, (index, step)) in steps.into_iter().enumerate() {
            let (class, plain) = (classes[index], &mut stacks[index]);
            let fresh: Vec<_> = (0..MAX_BATCH).map(|index| token(number * MAX_BATCH + index)).collect();
            // SAFETY: the area is this thread's, nobody else uses the slab, and tokens are not touched.
            unsafe {
                match step {
                    SlabStep::Pop => {
                        assert_eq!(unaborted(gate, Section::Pop, || gate.pop(area, class)), plain.pop(1).pop());
                    }
                    SlabStep::Push => {
                        let pushed = unaborted(gate, Section::Push, || gate.push(area, class, fresh[0].as_ptr()));
                        assert_eq!(usize::from(pushed), plain.push(&fresh[..1]));
                    }
                    SlabStep::PopBatch(most) => {
                        let mut batch = Batch::new();
                        unaborted(gate, Section::PopBatch, || gate.pop_batch(area, class, most, &mut batch));
                        assert_eq!(*batch, plain.pop(most));
                    }
                    SlabStep::PushBatch(count) => {
                        let rest = unaborted(gate, Section::PushBatch, || gate.push_batch(area, class, &fresh[..count]));
                        assert_eq!(rest, &fresh[plain.push(&fresh[..count])..count]);
                    }
                    SlabStep::Grow(more) => {
                        (plain.capacity, plain.open) = ((plain.capacity + more).min(ARRAYS.capacity(class)), true);
                        slab.open(class, plain.capacity);
                    }
                    SlabStep::Shrink(most) => {
                        let taken = unaborted(gate, Section::Shrink, || gate.shrink(area, slab, class, most));
                        assert_eq!(taken, plain.room(most));
                        plain.capacity -= taken;
                    }
                    SlabStep::Close => {
                        plain.open = false;
                        slab.close(class);
                    }
                }
            }
            prop_assert_eq!(slab.length(class), plain.objects.len());
        }
    }

    #[test]
    fn every_object_is_held_or_cached_within_the_budget(steps in cache_steps()) {
        let (caches, cpus) = (caches(), allowed_cpus());
        let mut held = Vec::new();
        for step in steps {
            match step {
                CacheStep::Allocate { size, count } => for _ in 0..count {
                    let object = allocate(caches, class_of(size));
                    prop_assert!(object.is_some() || caches.source.exhausted.load(Ordering::Relaxed));
                    prop_assert!(object.is_none_or(|object| caches.source.class_of(object) == Some(class_of(size))));
                    held.extend(object.map(|object| (class_of(size), object)));
                },
                CacheStep::Free { count } => {
                    held.drain(held.len().saturating_sub(count)..).for_each(|(class, object)| free(caches, class, object));
                }
                CacheStep::Move(which) => _ = move_to(cpus[which % cpus.len()]),
                CacheStep::Drain(which, keep) => {
                    let before = caches.source.bytes_out();
                    let drained = caches.drain(cpus[which % cpus.len()], keep);
                    prop_assert_eq!(caches.source.bytes_out() + drained, before);
                }
                CacheStep::DrainStale(which) => _ = caches.drain_stale(cpus[which % cpus.len()]),
                CacheStep::Budget(bytes) => caches.set_budget(bytes),
                CacheStep::Exhaust(exhausted) => caches.source.exhausted.store(exhausted, Ordering::Relaxed),
            }
            prop_assert_eq!(audit(caches) + held.len(), caches.source.objects_out());
        }
        held.into_iter().for_each(|(class, object)| free(caches, class, object));
        caches.drain_all(Keep::Nothing);
        prop_assert_eq!((audit(caches), caches.source.objects_out()), (0, 0));
    }
}

#[test]
fn sections_miss_without_an_area_a_slab_or_the_right_cpu() {
    let (caches, class) = (caches(), class_of(64));
    let slab = pinned_slab(caches);
    let (closed, unregistered) = (Gate::closed(), Area::unregistered());
    // SAFETY: the areas are this thread's or unregistered, and tokens are not touched.
    unsafe {
        slab.open(class, 4);
        assert!(unaborted(&caches.gate, Section::Push, || caches.gate.push(
            area(),
            class,
            token(0).as_ptr()
        )));
        for (gate, area, class) in [
            (&closed, area(), class),
            (&caches.gate, &unregistered, class),
            (&caches.gate, area(), SizeClass::NONE),
        ] {
            assert!(gate.pop(area, class).is_none() && !gate.push(area, class, token(1).as_ptr()));
        }
        assert_eq!(caches.gate.shrink(area(), pinned_slab(self::caches()), class, 1), 0);
    }
    assert_eq!((slab.length(class), slab.capacity(class)), (1, 4));
    assert_eq!(caches.drain(CpuId(u32::MAX), Keep::Nothing), 0);
}

#[test]
fn the_kernel_aborts_every_kind_of_section_and_an_abort_changes_nothing() {
    const KINDS: [Section; 5] =
        [Section::Pop, Section::Push, Section::PopBatch, Section::PushBatch, Section::Shrink];
    let (caches, class) = (caches(), class_of(64));
    let (gate, area, slab) = (&caches.gate, area(), pinned_slab(caches));
    let tokens: Vec<_> = (0..9).map(token).collect();
    let deadline = Instant::now() + Duration::from_secs(300);
    under_signals(|| {
        while KINDS.iter().any(|&kind| gate.aborts(kind) < 20) {
            assert!(Instant::now() < deadline, "{:?}", KINDS.map(|kind| gate.aborts(kind)));
            // SAFETY: the area is this thread's, nobody else uses the slab, and tokens are not touched.
            (0..1000).for_each(|_| unsafe {
                let mut batch = Batch::new();
                slab.open(class, 16);
                assert!(
                    unaborted(gate, Section::PushBatch, || gate.push_batch(area, class, &tokens[..8]))
                        .is_empty()
                );
                assert!(unaborted(gate, Section::Push, || gate.push(area, class, tokens[8].as_ptr())));
                assert_eq!(unaborted(gate, Section::Shrink, || gate.shrink(area, slab, class, 100)), 7);
                assert_eq!(unaborted(gate, Section::Pop, || gate.pop(area, class)), Some(tokens[8]));
                unaborted(gate, Section::PopBatch, || gate.pop_batch(area, class, 100, &mut batch));
                assert_eq!(*batch, tokens[..8]);
            });
        }
    });
}

#[test]
fn a_cpu_can_be_drained_while_threads_allocate_on_it() {
    let (caches, cpus, class) = (caches(), allowed_cpus(), class_of(64));
    let stop = AtomicBool::new(false);
    let work = |lane: usize| {
        move_to(cpus[0]);
        for stamp in (lane << 32..).take_while(|_| !stop.load(Ordering::Relaxed)) {
            let word = |object: Object| object.as_ptr().cast::<usize>().wrapping_add(1);
            let pair = [(); 2].map(|()| allocate(caches, class).unwrap());
            for (index, object) in pair.into_iter().enumerate() {
                // SAFETY: the object is this thread's, and has two words.
                unsafe { word(object).write_volatile(2 * stamp + index) };
            }
            for (index, object) in pair.into_iter().enumerate() {
                // SAFETY: as above.
                assert_eq!(unsafe { word(object).read_volatile() }, 2 * stamp + index);
                free(caches, class, object);
            }
        }
    };
    std::thread::scope(|scope| {
        let workers = [0, 1].map(|lane| scope.spawn(move || work(lane)));
        move_to(cpus[cpus.len() - 1]);
        let (start, mut drains) = (Instant::now(), 0);
        let goes_on = |drains| drains < 20 || (drains < 20_000 && start.elapsed() < Duration::from_secs(3));
        while goes_on(drains) && !workers.iter().any(|worker| worker.is_finished()) {
            drains += usize::from(caches.drain(cpus[0], Keep::WarmCapacity) > 0);
            (0..200).for_each(|_| std::hint::spin_loop());
        }
        stop.store(true, Ordering::Relaxed);
    });
    caches.drain_all(Keep::Nothing);
    assert_eq!((audit(caches), caches.source.objects_out()), (0, 0));
}

#[test]
fn a_stream_gets_two_batches_and_a_swing_gets_its_depth() {
    let (caches, streamed, swung) = (caches(), class_of(32), class_of(48));
    pinned_slab(caches);
    (0..5000).for_each(|_| _ = allocate(caches, streamed));
    (0..20).for_each(|_| swing(caches, swung, 1000));
    assert_eq!(capacity(caches, streamed), 2 * streamed.batch());
    assert!(capacity(caches, swung) >= 1000);
}

#[test]
fn a_class_that_misses_steals_from_a_cold_one() {
    let (caches, cold, hot) = (caches(), class_of(512), class_of(1024));
    pinned_slab(caches);
    caches.set_budget(256 << 10);
    (0..20).for_each(|_| swing(caches, cold, 1000));
    assert_eq!(capacity(caches, cold), 512);
    (0..200).for_each(|_| swing(caches, hot, 200));
    assert!(capacity(caches, hot) >= 190, "{}", capacity(caches, hot));
    assert_eq!(audit(caches), caches.source.objects_out());
}

#[test]
fn only_classes_that_have_stopped_missing_are_stale() {
    let (caches, old, new) = (caches(), class_of(4096), class_of(64));
    let slab = pinned_slab(caches);
    (0..20).for_each(|_| swing(caches, old, 600));
    assert_eq!(caches.drain_stale(area().cpu()), 0);
    swing(caches, new, 100);
    let (stale, fresh) = (slab.length(old), slab.length(new));
    assert_eq!(caches.drain_stale(area().cpu()), stale * old.size());
    assert_eq!((slab.length(old), slab.length(new), audit(caches)), (0, fresh, fresh));
}

#[test]
fn a_cpu_that_goes_quiet_loses_its_capacity_and_repays_its_loan() {
    let (caches, class) = (caches(), class_of(4096));
    pinned_slab(caches);
    (0..20).for_each(|_| swing(caches, class, 600));
    assert!(caches.lent.load(Ordering::Relaxed) > 0);
    caches.drain_all(Keep::WarmCapacity);
    assert!(capacity(caches, class) > 0);
    caches.drain_all(Keep::WarmCapacity);
    assert_eq!((capacity(caches, class), caches.lent.load(Ordering::Relaxed)), (0, 0));
}

#[test]
fn objects_are_served_one_by_one_while_a_slab_cannot_be_mapped() {
    let (caches, class) = (caches(), class_of(64));
    caches.source.os().state().refusals.map_beyond = Some(0);
    swing(caches, class, 10);
    assert_eq!((caches.populated().count(), caches.source.objects_out()), (0, 0));
}
