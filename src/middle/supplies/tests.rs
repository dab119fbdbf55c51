//! How often supplies visit the page heap.

use std::hash::{DefaultHasher, Hasher};

use crate::back::request::Request;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
use crate::middle::tests::{arena, class, middle, take_spans};
use crate::middle::{Middle, ObjectSource};
use crate::settings::Backend;
use crate::testing::fake_os::FakeOs;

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
    let locks = middle.arenas.pages.busiest_lock().counts().acquired;
    assert!(!swing(0, class(3)).contains(&others[0]));
    let run = middle.allocate_run(ArenaId::FIRST, Request::of(Pages::holding(300 << 10))).unwrap();
    // SAFETY: the run is not used.
    unsafe { middle.deallocate_run(run.span) };
    assert_eq!(middle.arenas.pages.busiest_lock().counts().acquired, locks);
    assert_eq!(middle.supplied_bytes(), middle.arenas.pages.usage().in_use.bytes());
    (0..3).for_each(|_| _ = middle.begin_round());
    assert_eq!(middle.arenas.pages.usage().in_use, Pages::ZERO);
}

#[test]
fn many_supplies_that_serve_their_arenas_stay_off_the_lock_although_the_page_heap_has_better_fits() {
    let middle = middle(Backend::Legacy);
    let allocate =
        |cpu, bytes| middle.allocate_run(arena(&middle, cpu), Request::of(Pages::holding(bytes))).unwrap();
    let swing = |cpu, bytes| {
        // SAFETY: the run is not used.
        unsafe { middle.deallocate_run(allocate(cpu, bytes).span) }
    };
    let held: Vec<_> = (0..800).map(|_| allocate(0, 512 << 10).span).collect();
    (0..4).for_each(|_| (0..64).for_each(|cpu| swing(cpu, 1 << 20)));
    // SAFETY: as above.
    held.iter().step_by(20).for_each(|&span| unsafe { middle.arenas.pages.deallocate(span) });
    let locks_in_a_pass = || {
        let before = middle.arenas.pages.busiest_lock().counts().acquired;
        (0..64).for_each(|cpu| swing(cpu, 300 << 10));
        middle.arenas.pages.busiest_lock().counts().acquired - before
    };
    let passes: Vec<_> = (0..10).map(|_| locks_in_a_pass()).collect();
    assert!(passes[0] > 0 && passes[9] == 0, "{passes:?}");
}

#[test]
fn many_arenas_whose_use_swings_take_from_each_other_and_stay_off_the_page_heaps_lock() {
    enum Block {
        Small(SizeClass, Object),
        Large(SpanRef),
    }
    for (sizes, live) in [(32 << 10..256 << 10, 32), (264 << 10..2 << 20, 4)] {
        let (middle, mut hasher) = (middle(Backend::Legacy), DefaultHasher::new());
        let mut below = |bound| {
            hasher.write_u8(0);
            hasher.finish() as usize % bound
        };
        let mut blocks: Vec<Option<Block>> = (0..64 * live).map(|_| None).collect();
        let mut locks_in = |replacements| {
            let before = middle.arenas.pages.busiest_lock().counts().acquired;
            for _ in 0..replacements {
                let (slot, size) = (below(blocks.len()), sizes.start + below(sizes.len()));
                // With pages this large most medium sizes share spans, and those are never taken from another supply.
                let size =
                    if Pages::ONE.bytes() >= sizes.start { Pages::holding(size).bytes() } else { size };
                let home = arena(&middle, (slot / live) as u32);
                let new = match SizeClass::of(size, 8) {
                    Some(class) => {
                        Block::Small(class, middle.take(home, class, 1, |batch, _| batch.pop()).unwrap())
                    }
                    None => Block::Large(
                        middle.allocate_run(home, Request::of(Pages::holding(size))).unwrap().span,
                    ),
                };
                // SAFETY: the block has left its slot.
                blocks[slot].replace(new).into_iter().for_each(|old| unsafe {
                    match old {
                        Block::Small(class, object) => middle.retire(class, &[object]),
                        Block::Large(span) => middle.deallocate_run(span),
                    }
                });
                if middle.arenas.pages.has_surplus() {
                    middle.arenas.pages.settle(Pages::MAX, || middle.recall_supplies());
                }
            }
            middle.arenas.pages.busiest_lock().counts().acquired - before
        };
        // With no pooling, about a third of the replacements take the lock.
        let [_, settled @ ..] = [(); 4].map(|()| locks_in(200_000));
        assert!(settled.iter().all(|&locks| locks < 2000), "{settled:?} for {sizes:?}");
        // SAFETY: the heap is this case's alone.
        unsafe { middle.os().unmap_all() };
    }
}

#[test]
fn a_supply_that_joins_more_runs_than_it_cuts_hoards_no_records() {
    let (middle, half) = (middle(Backend::Legacy), Pages::holding(512 << 10));
    let allocate = |pages| middle.allocate_run(ArenaId::FIRST, Request::of(pages)).unwrap().span;
    // SAFETY: the runs are not used.
    let metadata_after = |passes| unsafe {
        for _ in 0..passes {
            let shrunk = allocate(half * 2);
            assert!(middle.resize_run(shrunk, half, Pages::ONE));
            [shrunk, allocate(half)].into_iter().for_each(|span| middle.deallocate_run(span));
        }
        middle.arenas.pages.usage().metadata_bytes
    };
    assert_eq!(metadata_after(1000), metadata_after(20_000));
}

const MIB: Pages = Pages::within(1 << 20);

/// Eight arenas whose supplies hold so much that they are pooled.
fn pooled_arenas() -> (Box<Middle<FakeOs>>, [ArenaId; 8]) {
    let middle = middle(Backend::Legacy);
    let arenas = std::array::from_fn(|cpu| arena(&middle, cpu as u32));
    for arena in arenas.repeat(3) {
        // SAFETY: the run is not used.
        unsafe { middle.deallocate_run(middle.allocate_run(arena, Request::of(MIB * 3)).unwrap().span) };
    }
    assert!(middle.arenas.pages.has_much_in_supplies());
    (middle, arenas)
}

#[test]
fn a_supply_that_is_in_use_is_passed_over_and_gets_its_runs_back_later() {
    let (middle, [home, ..]) = pooled_arenas();
    let allocate = |pages| middle.allocate_run(home, Request::of(pages)).unwrap().span;
    let (own, lock) = ([MIB; 3].map(allocate), middle.supply(home).state.raw_lock());
    let address = own[0].address();
    assert!(lock.acquire());
    let foreign = allocate(MIB * 3);
    // SAFETY: the runs are not used, and the lock was taken above.
    unsafe {
        own.into_iter().for_each(|span| middle.deallocate_run(span));
        lock.release();
    }
    assert_ne!(foreign.arena(), home);
    assert_eq!(allocate(MIB * 3).address(), address);
}

#[test]
fn runs_do_not_pile_up_behind_a_supplys_starved_holder() {
    let (middle, [home, others @ ..]) = pooled_arenas();
    let runs = [(); 20].map(|()| middle.allocate_run(home, Request::of(MIB * 4)).unwrap().span);
    // A larger heap needs more in its supplies before they are pooled.
    for arena in others.repeat(3) {
        // SAFETY: the run is not used.
        unsafe { middle.deallocate_run(middle.allocate_run(arena, Request::of(MIB * 4)).unwrap().span) };
    }
    let (supply, in_use) = (middle.supply(home).state, middle.arenas.pages.usage().in_use);
    let stock = supply.pages();
    assert!(middle.arenas.pages.has_much_in_supplies() && supply.raw_lock().acquire());
    // SAFETY: the runs are not used.
    runs.into_iter().for_each(|span| unsafe { middle.deallocate_run(span) });
    assert_eq!((supply.pages() - stock, in_use - middle.arenas.pages.usage().in_use), (MIB * 8, MIB * 72));
}

#[test]
fn threads_that_pool_and_defer_lose_no_run_and_share_none() {
    let (middle, arenas) = pooled_arenas();
    let work = |home: ArenaId| {
        let stamp_at =
            |span: SpanRef| [span.address(), span.range().addresses().end - 8].map(|at| at as *mut usize);
        let mut held = std::collections::VecDeque::new();
        for step in 0..20_000 + 3 {
            let request = Request::of(MIB / 4 * (1 + (step * step + home.index()) % 11));
            // SAFETY: each run is this thread's until it is freed.
            unsafe {
                if step < 20_000 {
                    let (span, stamp) =
                        (middle.allocate_run(home, request).unwrap().span, step << 8 | home.index());
                    stamp_at(span).into_iter().for_each(|at| at.write_volatile(stamp));
                    held.push_back((span, stamp));
                }
                if let Some((span, stamp)) = (step >= 3).then(|| held.pop_front()).flatten() {
                    assert_eq!(stamp_at(span).map(|at| at.read_volatile()), [stamp; 2]);
                    middle.deallocate_run(span);
                }
            }
        }
    };
    std::thread::scope(|scope| arenas.map(|home| _ = scope.spawn(move || work(home))));
    middle.empty_all();
    assert_eq!(
        (middle.arenas.pages.usage().in_use, middle.arenas.pages.has_much_in_supplies()),
        (Pages::ZERO, false)
    );
    // SAFETY: the heap is this test's alone.
    unsafe { middle.os().unmap_all() };
}
