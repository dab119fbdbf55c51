//! The page heap against a model of which pages are in use, with a kernel that refuses at times.

mod address_space;
mod huge_pages;
mod keeping;
mod placement;

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;

use super::keeper::{Habit, Limits, Urgency};
use super::page_heap::PageHeap;
use super::request::{Filling, Request, Run};
use crate::metadata::backed::Backed;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::settings::Backend;
use crate::testing::fake_os::{FakeOs, KEEP_TIME, Refusals, page_heap, page_heap_with, page_sizes};

const BACKENDS: [Backend; 2] = [Backend::Legacy, Backend::HugePage];

#[derive(Clone, Debug)]
enum Step {
    Allocate(Request),
    Free(usize),
    Resize(usize, Pages),
    Release(Urgency),
    Trim,
    Tick(u32),
    Habit(Habit),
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
        3 => urgency.prop_map(Step::Release),
        1 => Just(Step::Trim),
        1 => prop::sample::select(vec![Habit::RunsUpkeep, Habit::Pauses, Habit::StaysBusy]).prop_map(Step::Habit),
        2 => (0..3u32).prop_map(Step::Tick),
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
    /// The kernel has stood in the way, so the heap may be above its bounds.
    was_refused: bool,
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
        Self::over(page_heap(backend))
    }

    fn over(heap: &'static PageHeap<FakeOs>) -> Self {
        heap.tick(Duration::MAX, Habit::RunsUpkeep);
        Self { heap, live: BTreeMap::new(), stamps: 0, was_refused: false }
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

    /// Does what the top layer does around an allocation.
    fn run_for(&self, request: Request) -> Option<Run> {
        let run = self.heap.allocate(request).or_else(|| {
            self.heap.could_ever_serve(request.pages).then(|| self.heap.give_up_address_space())?;
            self.heap.allocate(request)
        });
        run.inspect(|_| self.settle())
    }

    fn settle(&self) {
        if self.heap.has_surplus() {
            self.heap.settle(Pages::MAX, || {});
        }
    }

    fn tick(&self, periods: u32) {
        self.heap.os().state().now += KEEP_TIME / 2 * periods;
        self.heap.tick(Duration::MAX, Habit::RunsUpkeep);
        self.settle();
    }

    pub fn allocate(&mut self, request: Request) -> Option<SpanRef> {
        let Run { span, backed } = self.run_for(request)?;
        for (page, word) in samples(span, request.pages) {
            let is_backed = match span.origin() {
                Origin::Heap => {
                    Backed(self.heap.map()).bytes(word.addr()..word.addr() + Pages::ONE.bytes()) > 0
                }
                _ => page < backed,
            };
            // SAFETY: the run is this model's.
            assert!(is_backed || unsafe { word.read() } == 0, "a page said to be zero is not");
        }
        assert!(span.origin() != Origin::Heap || backed <= Backed(self.heap.map()).pages(span.range()));
        self.admit(span, request);
        Some(span)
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
        self.settle();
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
        self.settle();
    }

    fn apply(&mut self, step: Step) {
        let (refusals, hard) = (self.heap.os().state().refusals, self.heap.limits().hard);
        self.was_refused |= refusals.release || refusals.release_silently || refusals.map_beyond.is_some();
        match step {
            Step::Allocate(request) => {
                let fits = self.heap.usage().in_use + request.pages <= hard;
                let served = self.allocate(request).is_some();
                assert!(if fits { served || refusals.map_beyond.is_some() } else { !served });
                assert!(!served || self.was_refused || self.unpinned() <= hard);
            }
            Step::Free(which) => self.free(which),
            Step::Resize(which, pages) => self.resize(which, pages),
            Step::Release(urgency) => {
                let before = self.heap.usage().resident;
                let released = self.heap.release(urgency);
                assert_eq!(self.heap.usage().resident + released, before);
                assert!(!(refusals.release || refusals.release_silently) || released == Pages::ZERO);
            }
            Step::Tick(periods) => self.tick(periods),
            Step::Habit(habit) => {
                self.heap.tick(Duration::MAX, habit);
                self.settle();
            }
            Step::Trim => self.heap.trim_metadata(),
            Step::Refuse(refusals) => self.heap.os().state().refusals = refusals,
            Step::Limit(limits) => {
                self.heap.with_keeper(|keeper| keeper.limits = limits);
                self.settle();
            }
        }
        let usage = self.heap.usage();
        assert_eq!(usage.in_use, Pages(self.live.values().map(|(_, pages, _)| pages.0).sum()));
        assert_eq!(self.heap.backed(), usage.in_use + usage.resident);
        assert!(self.was_refused || self.unpinned() <= self.heap.with_keeper(|keeper| keeper.bound()));
    }

    /// The heap's size, without the free pages that share a page of the kernel's with a live run.
    fn unpinned(&self) -> Pages {
        let pinned = self.heap.shared.lock().space.pinned();
        self.heap.backed() - pinned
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
        page_size in prop::sample::select(page_sizes()),
    ) {
        let mut model = Model::over(page_heap_with(backend, page_size));
        steps.into_iter().for_each(|step| model.apply(step));
        model.apply(Step::Refuse(Refusals::default()));
        model.free_all();
        model.apply(Step::Release(Urgency::Pressing));
        let usage = model.heap.usage();
        prop_assert_eq!(usage.returned, usage.mapped);
    }
}
