//! A cache of page runs just too long for a size class, which keeps threads that use them off the
//! page heap's lock. Cached runs cannot merge, so it works only while that lock is fought over.

use crate::back::page_heap::PageHeap;
use crate::back::runs::{Request, Run};
use crate::metadata::pages::Pages;
use crate::metadata::span::SpanRef;
use crate::system::cpus::{CpuGroup, CpuId};
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

const ENTRIES: usize = 16;
const LONGEST: Pages = Pages::within(2 << 20);
const SHARD_PAGES: Pages = Pages::within(8 << 20);
/// Waits at the page heap's lock, since the last drain, that turn the cache on.
const CONTENDED: u64 = 32;

/// `pages` is the sum of the first `length` runs, which are oldest first.
struct Runs {
    length: usize,
    pages: Pages,
    spans: [Option<SpanRef>; ENTRIES],
}

impl Runs {
    fn remove(&mut self, index: usize) -> Option<SpanRef> {
        let span = self.spans[index]?;
        self.spans.copy_within(index + 1.., index);
        self.spans[ENTRIES - 1] = None;
        self.length -= 1;
        self.pages -= span.pages();
        Some(span)
    }

    /// The tightest run that wastes at most a quarter.
    fn take(&mut self, pages: Pages) -> Option<SpanRef> {
        let lengths = self.spans.iter().map_while(|span| span.map(|span| span.pages())).enumerate();
        let fitting = lengths.filter(|(_, length)| (pages..=pages + pages / 4).contains(length));
        self.remove(fitting.min_by_key(|&(_, length)| length)?.0)
    }
}

#[repr(align(64))]
struct Shard(Lock<Runs>);

/// Large blocks, from a page heap. No lock of the cache is held while the page heap's is taken.
pub struct RunCache {
    on: Relaxed<bool>,
    contended_before: Relaxed<u64>,
    shards: [Shard; CpuGroup::COUNT],
}

impl RunCache {
    pub const fn new() -> Self {
        let shards = [const { Shard(Lock::new(Runs { length: 0, pages: Pages::ZERO, spans: [None; ENTRIES] })) };
            CpuGroup::COUNT];
        Self { on: Relaxed::new(false), contended_before: Relaxed::new(0), shards }
    }

    fn local(&self) -> &Lock<Runs> {
        &self.shards[CpuId::current().group().index()].0
    }

    /// A run of at least the pages asked for.
    #[inline]
    pub fn allocate(&self, heap: &PageHeap<impl Os>, request: Request) -> Option<Run> {
        if request.pages <= LONGEST && request.align == Pages::ONE {
            if !self.on.get() {
                let contended = heap.busiest_lock().counts().contended;
                if contended.wrapping_sub(self.contended_before.get()) >= CONTENDED {
                    self.on.set(true);
                }
            } else if let Some(span) = { self.local().lock().take(request.pages) } {
                return Some(Run { span, dirty: span.pages() });
            }
        }
        heap.allocate(request)
    }

    /// # Safety
    /// The span is held, came from [`Self::allocate`] with this heap, and nothing uses its pages.
    #[inline]
    pub unsafe fn deallocate(&self, heap: &PageHeap<impl Os>, span: SpanRef) {
        let mut evicted = [Some(span), None, None];
        if self.on.get() && span.pages() <= LONGEST {
            // Waited for: while a holder is preempted, its whole CPU would fall on the page heap.
            let mut runs = self.local().lock();
            let is_full = |runs: &Runs| runs.length == ENTRIES || runs.pages + span.pages() > SHARD_PAGES;
            for slot in &mut evicted[1..] {
                *slot = if is_full(&runs) { runs.remove(0) } else { None };
            }
            if !is_full(&runs) {
                let length = runs.length;
                runs.spans[length] = evicted[0].take();
                runs.length += 1;
                runs.pages += span.pages();
            }
        }
        // SAFETY: the caller gave each of these up, now or earlier.
        evicted.into_iter().flatten().for_each(|span| unsafe { heap.deallocate(span) });
    }

    /// Empties the cache and turns it off until the lock is fought over again. Says how many bytes.
    pub fn drain(&self, heap: &PageHeap<impl Os>) -> usize {
        self.contended_before.set(heap.busiest_lock().counts().contended);
        self.on.set(false);
        let mut pages = Pages::ZERO;
        for Shard(runs) in &self.shards {
            for span in (0..ENTRIES).map_while(|_| runs.lock().remove(0)) {
                pages += span.pages();
                // SAFETY: the run was given up to the cache.
                unsafe { heap.deallocate(span) };
            }
        }
        pages.bytes()
    }

    pub fn bytes(&self) -> usize {
        self.shards.iter().map(|Shard(runs)| runs.lock().pages.bytes()).sum()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.shards.iter().for_each(|Shard(runs)| visit(runs.raw()));
    }
}
