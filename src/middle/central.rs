//! A class's central free list: its spans that have both free and live objects.

use crate::back::page_heap::PageHeap;
use crate::back::runs::Request;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::{SpanRef, SpanState};
use crate::metadata::span_list::SpanList;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::Os;
use crate::system::message::corrupt;

const BINS: usize = 4;

/// `free_objects` is the sum over the bins' spans. A full span is in no bin, and an empty one has
/// gone to the page heap.
struct Spans {
    /// By the share of their objects that is live, fullest first.
    bins: [SpanList; BINS],
    count: u32,
    free_objects: usize,
}

/// The bin for a span with `live` objects out.
#[inline]
fn bin_of(class: SizeClass, live: usize) -> Option<usize> {
    let objects = class.span_objects();
    let bin = [2, 4, 8].into_iter().filter(|share| live * share < objects).count();
    (0 < live && live < objects).then_some(bin)
}

impl Spans {
    /// Moves a span to the bin that fits it, now that it no longer has `was_live` objects out.
    #[inline]
    fn refile(&mut self, class: SizeClass, span: SpanRef, was_live: usize) {
        let (from, to) = (bin_of(class, was_live), bin_of(class, span.live()));
        if from != to {
            from.inspect(|&bin| self.bins[bin].remove(span));
            to.inspect(|&bin| self.bins[bin].push(span));
        }
        self.free_objects = self.free_objects + was_live - span.live();
    }

    #[inline]
    fn take_from(&mut self, class: SizeClass, span: SpanRef, most: usize, batch: &mut Batch) {
        let was_live = span.live();
        // SAFETY: the span is this class's, and `&mut self` shows that its lock is held.
        unsafe { span.take_objects(class, most - batch.len(), batch) };
        self.refile(class, span, was_live);
    }
}

/// The lock is never held while the page heap's is taken.
#[repr(align(64))]
pub struct CentralList {
    spans: Lock<Spans>,
}

impl CentralList {
    pub const fn new() -> Self {
        Self { spans: Lock::new(Spans { bins: [const { SpanList::new() }; _], count: 0, free_objects: 0 }) }
    }

    /// Fills an empty batch with up to `most` objects, from the fullest spans so that others empty.
    pub fn take(&self, pages: &PageHeap<impl Os>, class: SizeClass, most: usize, batch: &mut Batch) {
        let mut spans = self.spans.lock();
        while batch.len() < most
            && let Some(span) = spans.bins.iter().find_map(SpanList::first)
        {
            spans.take_from(class, span, most, batch);
        }
        drop(spans);
        if batch.is_empty()
            && let Some(run) = pages.allocate(Request::of(class.span_pages()))
        {
            run.span.cut_into(class);
            pages.map().set_class(run.span, class);
            let mut spans = self.spans.lock();
            spans.count += 1;
            spans.free_objects += class.span_objects();
            spans.take_from(class, run.span, most, batch);
        }
        // A batch is used from its end, and ascending addresses suit the prefetcher.
        batch.reverse();
    }

    /// # Safety
    /// The objects came from [`Self::take`] with this class, and the caller gives them up.
    pub unsafe fn put(&self, pages: &PageHeap<impl Os>, class: SizeClass, mut objects: &[Object]) {
        let mut emptied = SpanList::new();
        let mut spans = self.spans.lock();
        while let Some(first) = objects.first().map(|object| object.addr().get()) {
            let Some(span) = pages.map().span_at(PageId::containing(first)) else {
                corrupt("free of a pointer that this allocator did not give out", first)
            };
            let was_live = span.live();
            // SAFETY: the lock is held, the objects are given up, and the map led to the span.
            objects = &objects[unsafe { span.put_objects(class, objects) }..];
            spans.refile(class, span, was_live);
            if span.live() == 0 {
                spans.count -= 1;
                spans.free_objects -= class.span_objects();
                span.set_state(SpanState::Held);
                emptied.push(span);
            }
        }
        drop(spans);
        while let Some(span) = emptied.pop() {
            pages.map().set_class(span, SizeClass::NONE);
            // SAFETY: all of the span's objects are back, and it is in no list.
            unsafe { pages.deallocate(span) };
        }
    }

    /// The number of spans, and of free objects in them.
    pub fn usage(&self) -> (usize, usize) {
        let spans = self.spans.lock();
        (spans.count as usize, spans.free_objects)
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.spans.raw()
    }
}
