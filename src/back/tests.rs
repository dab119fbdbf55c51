//! The page heap against a model of which pages are in use, with a kernel that refuses at times.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::page_heap::{Limits, PageHeap};
use super::retention::Urgency;
use super::runs::{Filling, Request};
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::SpanRef;
use crate::settings::Backend;
use crate::testing::fake_os::{FakeOs, Refusals, page_heap};

const BACKENDS: [Backend; 2] = [Backend::Legacy, Backend::HugePage];

#[derive(Clone, Debug)]
enum Step {
    Allocate(Request),
    Free(usize),
    Resize(usize, Pages),
    Release(Pages, Urgency),
    Trim,
    Tick(usize),
    Zeroed(Pages),
    Refuse(Refusals),
    Limit(Limits),
}

fn lengths() -> impl Strategy<Value = Pages> {
    let bytes = prop_oneof![30 => 1..300usize << 10, 10 => 1..5usize << 20, 2 => 1..60usize << 20];
    bytes.prop_map(Pages::holding)
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let align = prop_oneof![8 => Just(0u32), 1 => 0..11u32].prop_map(|shift| Pages(1 << shift));
    let request = (lengths(), align, prop::bool::weighted(0.1));
    let urgency = prop::sample::select(vec![Urgency::Routine, Urgency::Pressing]);
    let refusals = (prop::option::of(0..100usize << 20), [0.3, 0.2, 0.3, 0.1].map(prop::bool::weighted));
    let limit = || prop_oneof![Just(Limits::NONE), (0..80usize << 20).prop_map(Pages::within)];
    let step = prop_oneof![
        40 => request.prop_map(|(pages, align, growing)| Step::Allocate(Request { align, growing, ..Request::of(pages) })),
        30 => any::<usize>().prop_map(Step::Free),
        10 => (any::<usize>(), lengths()).prop_map(|(which, pages)| Step::Resize(which, pages)),
        6 => (lengths(), urgency).prop_map(|(pages, urgency)| Step::Release(pages, urgency)),
        1 => Just(Step::Trim),
        2 => (0..3usize).prop_map(Step::Tick),
        5 => lengths().prop_map(Step::Zeroed),
        2 => refusals.prop_map(|(map_beyond, [hint, unmap, release, release_silently])| {
            Step::Refuse(Refusals { map_beyond, hint, unmap, release, release_silently })
        }),
        1 => (limit(), limit()).prop_map(|(soft, hard)| Step::Limit(Limits { soft, hard })),
    ];
    prop::collection::vec(step, 1..250)
}

/// The live runs by their first page. Sample pages of each hold a stamp.
pub(super) struct Model {
    pub heap: &'static PageHeap<FakeOs>,
    live: BTreeMap<PageId, (SpanRef, Pages, u64)>,
    stamps: u64,
}

/// The first word of some of a run's pages: those at each end, and those whose number is round.
fn samples(span: SpanRef, pages: Pages) -> impl Iterator<Item = (Pages, *mut u64)> {
    let chosen = move |&page: &usize| page == 0 || page + 1 == pages.0 || page % 16 == 0;
    (0..pages.0)
        .filter(chosen)
        .map(move |page| (Pages(page), (span.start() + Pages(page)).address() as *mut u64))
}

impl Model {
    pub fn new(backend: Backend) -> Self {
        Self { heap: page_heap(backend), live: BTreeMap::new(), stamps: 0 }
    }

    fn admit(&mut self, span: SpanRef, request: Request) {
        assert_eq!((span.pages(), span.start().0 % request.align.0), (request.pages, 0));
        let before = self.live.range(..span.range().end()).next_back();
        assert!(before.is_none_or(|(&start, &(_, pages, _))| start + pages <= span.start()), "runs overlap");
        self.stamps += 1;
        // SAFETY: the run is this model's.
        samples(span, span.pages()).for_each(|(_, word)| unsafe { word.write(self.stamps) });
        self.live.insert(span.start(), (span, request.pages, self.stamps));
    }

    pub fn allocate(&mut self, request: Request) -> Option<SpanRef> {
        let run = self.heap.allocate(request)?;
        for (_, word) in samples(run.span, request.pages).filter(|&(page, _)| page >= run.dirty) {
            // SAFETY: the run is this model's.
            assert_eq!(unsafe { word.read() }, 0, "a page said to be zero is not");
        }
        self.admit(run.span, request);
        Some(run.span)
    }

    fn allocate_zeroed(&mut self, pages: Pages) {
        let filling = Filling::Unknown { block_bytes: pages.bytes(), zeroed: true };
        let Some(run) = self.heap.allocate(Request { filling, ..Request::of(pages) }) else { return };
        // SAFETY: the run is this model's.
        unsafe {
            self.heap.zero(run, pages.bytes());
            assert!(samples(run.span, pages).all(|(_, word)| word.read() == 0));
        }
        self.admit(run.span, Request::of(pages));
    }

    /// Takes a run out of the model, after checking its stamps.
    fn withdraw(&mut self, which: usize) -> Option<(SpanRef, u64)> {
        let start = *self.live.keys().nth(which.checked_rem(self.live.len())?)?;
        let (span, pages, stamp) = self.live.remove(&start)?;
        assert_eq!((span.start(), span.pages()), (start, pages));
        assert!(self.heap.map().span_at(start).is_some_and(|found| found.is(span)));
        // SAFETY: the run is this model's.
        assert!(samples(span, pages).all(|(_, word)| unsafe { word.read() } == stamp), "a stamp was lost");
        Some((span, stamp))
    }

    fn free(&mut self, which: usize) {
        // SAFETY: the run has left the model.
        self.withdraw(which).inspect(|(span, _)| unsafe { self.heap.deallocate(span) });
    }

    pub fn free_runs(&mut self, runs: impl IntoIterator<Item = SpanRef>) {
        for run in runs {
            self.free(self.live.range(..run.start()).count());
        }
    }

    pub fn resize(&mut self, which: usize, pages: Pages) {
        let Some((span, stamp)) = self.withdraw(which) else { return };
        let before = span.pages();
        // SAFETY: the run is this model's.
        let resized = unsafe { self.heap.resize(span, pages, Pages::ONE) };
        // SAFETY: as above.
        assert!(samples(span, before).all(|(page, word)| page >= pages || unsafe { word.read() } == stamp));
        assert!(if resized { span.pages() == pages } else { span.pages() >= before });
        self.admit(span, Request::of(span.pages()));
    }

    fn apply(&mut self, step: Step) {
        let (refusals, hard) = (self.heap.os().state().refusals, self.heap.limits().hard);
        match step {
            Step::Allocate(request) => {
                let fits = self.heap.usage().in_use + request.pages <= hard;
                let served = self.allocate(request).is_some();
                assert!(if fits { served || refusals.map_beyond.is_some() } else { !served });
                assert!(
                    !served
                        || refusals.release
                        || refusals.release_silently
                        || refusals.map_beyond.is_some()
                        || self.heap.backed() <= hard
                );
            }
            Step::Free(which) => self.free(which),
            Step::Resize(which, pages) => self.resize(which, pages),
            Step::Release(most, urgency) => {
                let (before, kept) = (self.heap.usage().resident, { self.heap.lock().kept_mappings.pages() });
                let released = self.heap.release(most, urgency);
                assert_eq!(self.heap.usage().resident + released, before);
                assert!(!(refusals.release || refusals.release_silently) || released <= kept);
            }
            Step::Tick(periods) => self.heap.tick(periods, Pages::ZERO),
            Step::Zeroed(pages) => self.allocate_zeroed(pages),
            Step::Trim => self.heap.trim_metadata(),
            Step::Refuse(refusals) => self.heap.os().state().refusals = refusals,
            Step::Limit(limits) => self.heap.change_limits(|current| *current = limits),
        }
        let usage = self.heap.usage();
        assert_eq!(usage.in_use, Pages(self.live.values().map(|(_, pages, _)| pages.0).sum()));
        assert_eq!(usage.mapped, usage.in_use + self.heap.lock().free() + usage.returned);
        assert_eq!(self.heap.backed(), usage.in_use + usage.resident);
    }

    fn free_all(&mut self) {
        while !self.live.is_empty() {
            self.free(0);
        }
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        // SAFETY: the heap is this model's alone.
        unsafe { self.heap.os().unmap_all() };
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(96))]

    #[test]
    fn runs_are_disjoint_and_accounted_for(
        steps in steps(),
        backend in prop::sample::select(BACKENDS.to_vec()),
        awkward_runs in prop_oneof![Just(0), Just(12)],
    ) {
        let mut model = Model::new(backend);
        // Enough of these make the hugepage-aware policy open a region.
        (0..awkward_runs).for_each(|_| model.apply(Step::Allocate(Request::of(Pages::holding(2150 << 10)))));
        steps.into_iter().for_each(|step| model.apply(step));
        model.apply(Step::Refuse(Refusals::default()));
        model.free_all();
        model.apply(Step::Release(Pages::MAX, Urgency::Pressing));
        let usage = model.heap.usage();
        prop_assert_eq!(usage.returned, usage.mapped);
    }
}

#[test]
fn freed_neighbours_merge_into_a_run_that_is_used_again() {
    for mut model in BACKENDS.map(Model::new) {
        model.heap.set_timed(true);
        let (piece, count) = (Pages::holding(64 << 10), 512);
        (0..count).for_each(|_| _ = model.allocate(Request::of(piece)).unwrap());
        (0..count).for_each(|index| model.free(index * 7));
        let mapped = model.heap.usage().mapped;
        model.allocate(Request::of(piece * (count / 8))).unwrap();
        assert_eq!(model.heap.usage().mapped, mapped);
    }
}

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
        // A hint could be taken by another test's heap, so this watches the hint itself.
        let start = model.allocate(Request::of(Pages::HUGE * 8)).unwrap().address();
        model.free_all();
        assert!(model.heap.unmap_free(&mut model.heap.top.lock()));
        model.allocate(Request::of(Pages::HUGE * 8)).unwrap();
        assert_eq!(model.heap.os().state().last_hint, start);
    }
}

#[test]
fn a_block_with_its_own_mapping_keeps_its_contents_when_it_grows_and_shrinks() {
    let mut model = Model::new(Backend::Legacy);
    let span = model.allocate(Request { align: Pages::HUGE * 4, ..Request::of(Pages(40)) }).unwrap();
    for pages in [Pages(900), Pages(3)] {
        model.apply(Step::Resize(0, pages));
        assert_eq!((span.pages(), model.heap.usage().mapped), (pages, pages));
    }
}

#[test]
fn routine_release_takes_whole_huge_pages_and_spares_a_few_scattered_ones() {
    let mut model = Model::new(Backend::Legacy);
    model.heap.set_timed(true);
    let piece = Request::of(Pages::holding(256 << 10));
    (0..256).for_each(|_| _ = model.allocate(piece).unwrap());
    (0..32).for_each(|_| model.free(100));
    [10, 20, 30].into_iter().for_each(|index| model.free(index));
    let released = model.heap.release(Pages::MAX, Urgency::Routine);
    assert!(released >= Pages::HUGE * 3 && released.0.is_multiple_of(Pages::HUGE.0), "{released:?}");
    assert_eq!(model.heap.os().state().splits, 0);
    model.heap.release(Pages::MAX, Urgency::Pressing);
    assert!(model.heap.os().state().splits >= 3);
}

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
    for pages in [Pages::HUGE / 4, Pages::HUGE * 25] {
        for mut model in BACKENDS.map(Model::new) {
            assert_eq!(job(&mut model, 100, pages), 100);
            assert!(model.heap.backed().bytes() <= 4 << 20);
            assert!(job(&mut model, 100, pages) >= 96);
            for _ in 0..3 {
                model.heap.tick(1, Pages::ZERO);
                assert!(job(&mut model, 100, pages) <= 4);
            }
            let sizes =
                [(); 3].map(|()| (model.heap.tick(1, Pages::ZERO), model.heap.backed().bytes() >> 20).1);
            assert!(sizes[1] >= 96 && sizes[2] == 0, "{sizes:?}");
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
        (0..2).for_each(|_| model.heap.tick(0, Pages::ZERO));
        assert!(job(&mut model, 100, Pages::HUGE) <= 4);
    }
}

#[test]
fn a_spike_far_beyond_the_rhythm_takes_what_was_kept_with_it() {
    for mut model in BACKENDS.map(Model::new) {
        (0..3).for_each(|_| _ = job(&mut model, 30, Pages::HUGE));
        assert!(model.heap.backed().bytes() >= 30 << 20);
        job(&mut model, 400, Pages::HUGE);
        assert!(model.heap.backed().bytes() <= 4 << 20);
    }
}

#[test]
fn a_growing_block_finds_the_rest_of_the_mapping_that_it_had_last_time() {
    let mut model = Model::new(Backend::Legacy);
    let sizes = [(); 3].map(|()| {
        let before = model.heap.backed();
        model.allocate(Request { growing: true, ..Request::of(Pages::HUGE * 16) }).unwrap();
        [32, 64].into_iter().for_each(|huge_pages| model.apply(Step::Resize(0, Pages::HUGE * huge_pages)));
        let grown = model.heap.backed() - before;
        model.free_all();
        grown.bytes() >> 20
    });
    assert_eq!(sizes, [128, 128, 0]);
}

#[test]
fn blocks_of_a_size_get_huge_pages_while_those_before_them_were_filled() {
    for model in BACKENDS.map(Model::new) {
        let pages = Pages::HUGE * 2;
        let request = Request {
            filling: Filling::Unknown { block_bytes: pages.bytes(), zeroed: false },
            ..Request::of(pages)
        };
        let gets_huge_pages = |filled: u8| {
            let before = model.heap.os().state().huge_bytes;
            let run = model.heap.allocate(request).unwrap();
            // SAFETY: the run is this test's.
            unsafe {
                (run.span.address() as *mut u8).write_bytes(1, if filled == 1 { pages.bytes() } else { 2000 })
            };
            u8::from(model.heap.os().state().huge_bytes > before)
        };
        assert_eq!([0, 0, 1, 1, 0, 1, 1, 1, 1, 1].map(gets_huge_pages), [0, 0, 0, 1, 1, 0, 0, 0, 0, 1]);
    }
}

#[test]
fn a_thread_gets_and_frees_runs_while_the_lock_is_held_for_good() {
    for mut model in BACKENDS.map(Model::new) {
        let heap = model.heap;
        let requests = [Pages::ONE, Pages::HUGE * 3, Pages::HUGE * 20].map(Request::of);
        requests.into_iter().for_each(|request| _ = model.allocate(request).unwrap());
        let held = heap.lock();
        model.free_all();
        let kept = requests.map(|request| model.allocate(request).unwrap());
        model.free_runs([kept[1], kept[2]]);
        drop(held);
        assert_eq!(heap.usage().in_use, Pages::ONE);
        model.free_all();
        assert_eq!(heap.usage().in_use, Pages::ZERO);
    }
}
