//! Each group's empty spans, in front of the page heap.
//!
//! A CPU that reuses its own pages finds them in its own processor cache, and stays off the page
//! heap's lock. Cached spans cannot merge, so this is on only while several CPUs want spans.

use crate::back::page_heap::PageHeap;
use crate::metadata::pages::Pages;
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::metadata::span_tree::SpanTree;
use crate::system::cpus::CpuGroup;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// How often since the last drain a span must be wanted by another group than the one before.
pub const HANDOVERS: u32 = 16;
const SHARD_PAGES: Pages = Pages::within(8 << 20);
/// What a shard keeps even while the heap grows for other groups.
const OWN_PAGES: Pages = Pages::within(1 << 20);
/// The most that one visit to the page heap fetches, and what a full shard gives back.
const TRADE: Pages = Pages::within(512 << 10);

/// `pages` is the sum of the spans' lengths.
struct Spans {
    /// The lowest is used first, so that a big structure is built in address order again.
    tree: SpanTree,
    pages: Pages,
    /// The length last fetched from the page heap, and how many. A streak fetches ever more.
    last_fetch: (Pages, usize),
}

impl Spans {
    fn insert_all(&mut self, spans: &mut SpanList) {
        while let Some(span) = spans.pop() {
            self.pages += span.pages();
            self.tree.insert(span);
        }
    }

    fn remove(&mut self, span: SpanRef) -> SpanRef {
        self.pages -= span.pages();
        self.tree.remove(span);
        span
    }

    fn take(&mut self, pages: Pages) -> Option<SpanRef> {
        self.tree.best_fit(pages).filter(|span| span.pages() == pages).map(|span| self.remove(span))
    }

    /// Gives up at least `pages`, if there are that many.
    fn evict(&mut self, pages: Pages) -> SpanList {
        let (kept, mut evicted) = (self.pages.saturating_sub(pages), SpanList::new());
        while let Some(span) = self.tree.longest().filter(|_| self.pages > kept) {
            evicted.push(self.remove(span));
        }
        evicted
    }

    fn count_to_fetch(&mut self, pages: Pages) -> usize {
        let (length, count) = self.last_fetch;
        let count = if length == pages { (2 * count).min(TRADE.0 / pages.0).max(1) } else { 1 };
        self.last_fetch = (pages, count);
        count
    }
}

#[repr(align(64))]
struct Shard(Lock<Spans>);

/// Held spans with no class. No lock of the cache is held while the page heap's is taken.
pub struct SpanCache {
    /// These two are hints, and are written only while the cache is off.
    handovers: Relaxed<u32>,
    last_group: Relaxed<CpuGroup>,
    shards: [Shard; CpuGroup::COUNT],
}

impl SpanCache {
    pub const fn new() -> Self {
        const fn empty() -> Shard {
            Shard(Lock::new(Spans {
                tree: SpanTree::new(),
                pages: Pages::ZERO,
                last_fetch: (Pages::ZERO, 0),
            }))
        }
        let (handovers, last_group) = (Relaxed::new(0), Relaxed::new(CpuGroup::FIRST));
        Self { handovers, last_group, shards: [const { empty() }; CpuGroup::COUNT] }
    }

    #[inline]
    fn shard(&self, group: CpuGroup) -> Option<&Lock<Spans>> {
        (self.handovers.get() >= HANDOVERS).then(|| &self.shards[group.index()].0)
    }

    #[inline]
    pub fn allocate(&self, heap: &PageHeap<impl Os>, group: CpuGroup, pages: Pages) -> Option<SpanRef> {
        let shard = self.shard(group);
        if shard.is_none() && self.last_group.replace(group) != group {
            self.handovers.set(self.handovers.get() + 1);
        }
        let cached = shard.and_then(|shard| self.take_or_trade(shard, heap, pages));
        cached.or_else(|| heap.allocate_span(pages))
    }

    /// A shard that lacks the length pays for it with others, so that it hoards none.
    fn take_or_trade(&self, shard: &Lock<Spans>, heap: &PageHeap<impl Os>, pages: Pages) -> Option<SpanRef> {
        let mut spans = shard.lock();
        if let Some(span) = spans.take(pages) {
            return Some(span);
        }
        let count = spans.count_to_fetch(pages);
        let evicted = spans.evict(pages * count);
        drop(spans);
        // SAFETY: the spans were given up to the cache.
        unsafe { heap.deallocate_all(evicted) };
        let before = heap.backed();
        let mut fetched = heap.allocate_spans(pages, count);
        self.reclaim(heap, heap.backed().saturating_sub(before));
        let mut spans = shard.lock();
        spans.insert_all(&mut fetched);
        spans.take(pages)
    }

    /// Takes about `wanted` from the shards that have much, so that the heap need not grow again.
    fn reclaim(&self, heap: &PageHeap<impl Os>, mut wanted: Pages) {
        for Shard(spans) in &self.shards {
            if wanted == Pages::ZERO {
                break;
            }
            let Some(mut spans) = spans.try_lock() else { continue };
            let share = wanted.min(spans.pages.saturating_sub(OWN_PAGES));
            let evicted = spans.evict(share);
            drop(spans);
            wanted -= share;
            // SAFETY: the spans were given up to the cache.
            unsafe { heap.deallocate_all(evicted) };
        }
    }

    /// # Safety
    /// The spans are held, came from [`Self::allocate`] with this heap and have no class in the page
    /// map, and nothing uses their pages.
    #[inline]
    pub unsafe fn deallocate(&self, heap: &PageHeap<impl Os>, group: CpuGroup, mut emptied: SpanList) {
        if let Some(mut spans) = self.shard(group).map(Lock::lock) {
            spans.insert_all(&mut emptied);
            if spans.pages > SHARD_PAGES {
                let excess = spans.pages - SHARD_PAGES;
                emptied = spans.evict(excess + TRADE);
            }
        }
        // SAFETY: the caller gave each of these up, now or earlier.
        unsafe { heap.deallocate_all(emptied) };
    }

    /// Sends a group's spans to the page heap, and says how many bytes.
    pub fn drain_group(&self, heap: &PageHeap<impl Os>, group: CpuGroup) -> usize {
        let shard = &self.shards[group.index()].0;
        let pages = shard.lock().pages;
        // A little at a time: spans on their way are hidden from a thread that is out of memory.
        for _ in 0..pages.0.div_ceil(TRADE.0) {
            let evicted = shard.lock().evict(TRADE);
            // SAFETY: the spans were given up to the cache.
            unsafe { heap.deallocate_all(evicted) };
        }
        pages.bytes()
    }

    /// Empties the cache and turns it off, and says how many bytes.
    pub fn drain(&self, heap: &PageHeap<impl Os>) -> usize {
        self.handovers.set(0);
        CpuGroup::all().map(|group| self.drain_group(heap, group)).sum()
    }

    pub fn bytes(&self) -> usize {
        self.shards.iter().map(|Shard(spans)| spans.lock().pages.bytes()).sum()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.shards.iter().for_each(|Shard(spans)| visit(spans.raw()));
    }
}
