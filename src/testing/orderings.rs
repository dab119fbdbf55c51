//! The lock-free protocols below the front end, under loom. `tests/orderings/run` runs these.

use core::cell::Cell;
use core::race::check;

use super::{class_of, leak, page_map};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Batch;
use crate::metadata::deferred_spans::DeferredSpans;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PAGE_SIZE, PageId, PageRange, Pages};
use crate::metadata::per_arena::{Mapped, PerArena};
use crate::metadata::span::{Span, SpanRef};
use crate::metadata::span_holes::Holes;
use crate::middle::leases::Leases;
use crate::system::cpus::CpuId;
use crate::system::lock::Lock;
use crate::system::memory::{Commit, Linux, Os};
use crate::system::relaxed::Relaxed;

/// What a thread answers if it came too early to see anything.
const TOO_EARLY: usize = usize::MAX;

fn seen_or_too_early([_, seen]: [usize; 2]) -> bool {
    seen == 7 || seen == TOO_EARLY
}

#[test]
fn a_locks_holder_sees_what_the_one_before_did() {
    let add =
        |lock: &Lock<Relaxed<usize>>| lock.try_lock().map_or(0, |count| count.replace(count.get() + 1) + 1);
    check(16, || Lock::new(Relaxed::new(0)), [add, add], |answers| answers != [1, 1]);
}

#[test]
fn a_deferred_span_arrives_with_its_notes() {
    type State = (DeferredSpans, SpanRef);
    let defer = |(deferred, span): &State| {
        span.set_backed(Pages(7));
        deferred.push(span);
        0
    };
    let receive =
        |(deferred, _): &State| deferred.take_all().next().map_or(TOO_EARLY, |span| span.backed().0);
    let set_up = || (DeferredSpans::new(), leak(Span::new(PageRange { start: PageId(1), pages: Pages(8) })));
    check(16, set_up, [defer, receive], seen_or_too_early);
}

struct Part(Relaxed<usize>);

// SAFETY: an integer.
unsafe impl Mapped for Part {
    const BYTES: usize = size_of::<Self>();

    fn prepare(&self) {
        self.0.set(7);
    }
}

#[test]
fn an_arenas_part_is_prepared_before_it_is_found() {
    let make = |parts: &PerArena<Part>| parts.get_or_create(&Linux, ArenaId::FIRST).is_some().into();
    let find = |parts: &PerArena<Part>| parts.get(ArenaId::FIRST).map_or(TOO_EARLY, |part| part.0.get());
    check(16, PerArena::new, [make, find], seen_or_too_early);
}

#[test]
fn whoever_finds_a_lease_finds_its_arena() {
    type State = (Box<Leases>, Relaxed<usize>);
    let lease = |(leases, arena): &State| {
        let create = |_| {
            arena.set(7);
            true
        };
        leases.lease(&Linux, CpuId(0), &Cell::default(), create).arena.index()
    };
    let find = |(leases, arena): &State| leases.held_by(CpuId(0)).map_or(TOO_EARLY, |_| arena.get());
    check(16, || (Box::new(Leases::new()), Relaxed::new(0)), [lease, find], seen_or_too_early);
}

#[test]
fn an_objects_class_is_known_while_its_span_becomes_mixed() {
    const SIZE: usize = 64;
    type State = (&'static PageMap, SpanRef, usize);
    let with_one_object_out = || {
        let (map, class) = (page_map(), class_of(SIZE));
        let pages = class.span_pages();
        let start = Linux
            .map(0, pages.bytes(), pages.bytes().next_power_of_two().max(PAGE_SIZE), Commit::Lazy)
            .unwrap();
        let span = leak(Span::new(PageRange { start: PageId::containing(start), pages }));
        assert!(map.cover(&Linux, span.range()));
        map.cover_granules(&Linux, start);
        map.set_class(span, class);
        // SAFETY: the span is new, and has the class's pages.
        let object = Batch::scoped(|batch| unsafe {
            span.cut_into(class, ArenaId::FIRST, true);
            span.take_objects(class, 1, batch);
            batch.pop()
        });
        (map, span, object.unwrap().addr().get())
    };
    let mix = |&(map, span, _): &State| {
        // SAFETY: the span is of that class, and in no list.
        unsafe { Holes::of(map, span).unwrap().mix(map, class_of(SIZE)) };
        0
    };
    let look_up = |&(map, _, object): &State| map.object_class_at(object).map_or(0, |class| class.size());
    check(128, with_one_object_out, [mix, look_up], |[_, size]| size == SIZE);
}
