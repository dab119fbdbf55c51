//! The page heap: allocation, freeing and accounting around a placement policy.
//!
//! It has two locks. `core` guards the free runs and is never held over a system call. `space` is
//! taken before it by whoever changes what is mapped or backed, and is held over those calls.

use super::address_space::AddressSpace;
use super::direct;
use super::huge_faults::HugeFaults;
use super::legacy::Legacy;
use super::records::{RECORDS_PER_OPERATION, RESERVED_RECORDS, Records};
use super::runs::{Policy, Request, Run, RunAllocator};
use crate::metadata::page_map::{BYTES_PER_PAGE, PageMap};
use crate::metadata::pages::Pages;
use crate::metadata::pool::{Block, Pool};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::settings::{Backend, HugePages};
use crate::system::lock::{Guard, Lock, RawLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

/// Zeroing this much is left to the kernel, which does it only for pages that get used.
const ZERO_BY_RELEASE: Pages = Pages::within(32 << 20);

/// Bounds on the pages that are in use or resident.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Above this, free pages go back to the kernel at once.
    pub soft: Pages,
    /// Allocation fails rather than pass this.
    pub hard: Pages,
}

impl Limits {
    pub const NONE: Pages = Pages::within(usize::MAX);
}

/// The page heap's pages: `mapped = in_use + resident + returned`.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub mapped: Pages,
    pub in_use: Pages,
    pub resident: Pages,
    pub returned: Pages,
    pub metadata_bytes: usize,
    /// Whether the kernel is being asked for huge pages.
    pub huge_pages: bool,
}

/// `mapped = in_use + withheld + the policy's free pages`.
pub(super) struct Core {
    pub records: Records,
    pub policy: Policy,
    pub mapped: Pages,
    pub in_use: Pages,
    pub limits: Limits,
    /// The fewest resident free pages since this was last read.
    pub low_water: Pages,
    pub huge_faults: HugeFaults,
    /// The advice that the heap's address space has. Changes only under both locks.
    pub huge: bool,
    /// Nobody else releases memory, so frees must.
    pub release_on_free: bool,
}

impl Core {
    pub fn resident(&self) -> Pages {
        self.policy.free_pages().resident
    }

    pub fn admits(&self, more: Pages) -> bool {
        self.in_use + more <= self.limits.hard || crate::system::local::local().ignores_hard_limit.get()
    }

    /// Huge pages suit a heap that is large, dense and not short of memory.
    pub fn suits_huge_pages(&self, more: Pages) -> bool {
        let in_use = self.in_use + more;
        self.huge_faults.allow(in_use)
            && self.policy.free_pages().holes <= in_use / 16 + Pages::HUGE
            && in_use + Pages::HUGE * 2 < self.limits.soft.min(self.limits.hard)
    }

    #[inline]
    fn needs_spans(&self) -> bool {
        self.records.pool.spare() < RECORDS_PER_OPERATION + RESERVED_RECORDS
    }

    /// Whether there are enough spare records for one operation.
    #[inline]
    fn has_records(&mut self) -> bool {
        !self.needs_spans() && self.policy.trackers().is_none_or(|pool| pool.spare() > 0)
    }

    /// Unless `advised`, it first insists that the kernel be asked for huge pages if they have come
    /// to suit the heap.
    #[inline]
    fn allocate(&mut self, request: Request, advised: bool) -> Option<Run> {
        if !self.admits(request.pages) || (!advised && !self.huge && self.suits_huge_pages(request.pages)) {
            return None;
        }
        let run = self.policy.allocate(&mut self.records, request, self.huge)?;
        self.in_use += request.pages;
        Some(run)
    }

    #[inline]
    fn deallocate(&mut self, span: SpanRef) {
        self.in_use -= span.pages();
        self.policy.deallocate(&mut self.records, span);
    }
}

/// Runs of pages for spans and large blocks.
pub struct PageHeap<O> {
    pub(super) os: O,
    pub(super) map: &'static PageMap,
    /// A copy of `in_use + resident`, which steady allocation and freeing leave unwritten.
    backed: Relaxed<Pages>,
    pub(super) space: Lock<AddressSpace>,
    pub(super) core: OwnLine<Lock<Core>>,
}

#[repr(align(128))]
pub(super) struct OwnLine<T>(pub T);

impl<O: Os> PageHeap<O> {
    pub const fn new(os: O, map: &'static PageMap) -> Self {
        let core = Core {
            records: Records { map, pool: Pool::new() },
            policy: Policy::Legacy(Legacy::new()),
            mapped: Pages::ZERO,
            in_use: Pages::ZERO,
            limits: Limits { soft: Limits::NONE, hard: Limits::NONE },
            low_water: Pages::ZERO,
            huge_faults: HugeFaults::new(),
            huge: false,
            release_on_free: true,
        };
        let (backed, space) = (Relaxed::new(Pages::ZERO), Lock::new(AddressSpace::new()));
        Self { os, map, backed, space, core: OwnLine(Lock::new(core)) }
    }

    /// Chooses the policy, before the first allocation.
    pub fn configure(&self, backend: Backend, huge_pages: HugePages) {
        let mut core = self.lock();
        debug_assert_eq!(core.mapped, Pages::ZERO);
        if backend == Backend::HugePage {
            core.policy.become_huge_page_aware();
        }
        core.huge_faults.choice = huge_pages;
    }

    pub fn os(&self) -> &O {
        &self.os
    }

    #[inline]
    pub fn map(&self) -> &'static PageMap {
        self.map
    }

    #[inline]
    pub(super) fn lock(&self) -> Guard<'_, Core> {
        self.core.0.lock()
    }

    /// The lock, with enough spare records for one operation.
    #[inline]
    pub(super) fn lock_with_records(&self) -> Option<Guard<'_, Core>> {
        let mut core = self.lock();
        while !core.has_records() {
            let needs_spans = core.needs_spans();
            drop(core);
            let block = Block::map(&self.os)?;
            core = self.lock();
            match core.policy.trackers().filter(|_| !needs_spans) {
                Some(trackers) => trackers.add(block),
                None => core.records.pool.add(block),
            }
        }
        Some(core)
    }

    /// The same for giving up address space, which is what makes room for more records.
    pub(super) fn lock_with_reserve(&self) -> Option<Guard<'_, Core>> {
        self.lock_with_records()
            .or_else(|| Some(self.lock()).filter(|core| core.records.pool.spare() >= RECORDS_PER_OPERATION))
    }

    /// Notes the new totals after any change.
    #[inline]
    pub(super) fn account(&self, core: &mut Core) {
        let resident = core.resident();
        core.low_water = core.low_water.min(resident);
        if self.backed.get() != core.in_use + resident {
            self.backed.set(core.in_use + resident);
        }
    }

    /// Ends an operation, and releases what it left over a limit.
    #[inline]
    pub(super) fn finish(&self, mut core: Guard<'_, Core>) {
        self.account(&mut core);
        let surplus = core.surplus();
        drop(core);
        if let Some((pages, urgency)) = surplus {
            self.release(pages, urgency);
        }
    }

    /// `None` if the kernel or the hard limit refuses.
    pub fn allocate(&self, request: Request) -> Option<Run> {
        if direct::suits(request) {
            return self.allocate_direct(request);
        }
        self.try_allocate(request, false).or_else(|| self.allocate_with_more_space(request))
    }

    /// Allocates from the address space that the heap has. `advised` says that the caller holds
    /// `space` and has seen to the advice on huge pages.
    #[inline]
    pub(super) fn try_allocate(&self, request: Request, advised: bool) -> Option<Run> {
        let mut core = self.lock_with_records()?;
        let run = core.allocate(request, advised)?;
        if advised {
            // The caller holds `space`, so it does any releasing itself.
            self.account(&mut core);
        } else {
            self.finish(core);
        }
        Some(run)
    }

    /// A run to be cut into objects.
    pub fn allocate_span(&self, pages: Pages) -> Option<SpanRef> {
        let run = self.allocate(Request::of(pages))?;
        // SAFETY: the run is new.
        unsafe { self.touch_new_huge_page(run) };
        Some(run.span)
    }

    /// Up to `count` such runs for one taking of the lock. There are fewer if the heap needs any
    /// attention that [`Self::allocate`] would give it.
    pub fn allocate_spans(&self, pages: Pages, count: usize) -> SpanList {
        let (mut core, mut spans, mut first_fresh) = (self.lock(), SpanList::new(), None);
        let next = |_| core.has_records().then(|| core.allocate(Request::of(pages), false)).flatten();
        for run in (0..count).map_while(next) {
            first_fresh = first_fresh.or((run.dirty < pages).then_some(run));
            spans.push(run.span);
        }
        self.finish(core);
        // SAFETY: the run is new.
        first_fresh.inspect(|&run| unsafe { self.touch_new_huge_page(run) });
        spans
    }

    /// Takes spans back, several for each taking of the lock.
    ///
    /// # Safety
    /// As for [`Self::deallocate`], and none has a mapping of its own.
    #[inline]
    pub unsafe fn deallocate_all(&self, mut spans: SpanList) {
        const AT_ONCE: usize = 32;
        while spans.first().is_some() {
            let mut core = self.lock();
            (0..AT_ONCE).map_while(|_| spans.pop()).for_each(|span| core.deallocate(span));
            self.finish(core);
        }
    }

    /// Takes a span back.
    ///
    /// # Safety
    /// It came from [`Self::allocate`], has no class in the page map, and nothing uses its pages.
    pub unsafe fn deallocate(&self, span: SpanRef) {
        if span.has_own_mapping() {
            // SAFETY: as the caller promises.
            return unsafe { self.deallocate_direct(span) };
        }
        let mut core = self.lock();
        core.deallocate(span);
        self.finish(core);
    }

    /// Gives a span `pages` pages without copying, if it can. Only a span with a mapping of its own
    /// may get a new address, aligned to `align`.
    ///
    /// # Safety
    /// The span came from [`Self::allocate`], and the caller alone uses it and gives up any tail.
    pub unsafe fn resize(&self, span: SpanRef, pages: Pages, align: Pages) -> bool {
        if span.has_own_mapping() {
            // SAFETY: as the caller promises.
            return unsafe { self.resize_direct(span, Request { pages, align, growing: true }) };
        }
        let more = pages.saturating_sub(span.pages());
        if direct::suits(Request::of(pages)) && more > Pages::ZERO {
            return false;
        }
        for may_extend in [true, false] {
            let Some(mut guard) = self.lock_with_records().filter(|core| core.admits(more)) else { break };
            let (core, before) = (&mut *guard, span.pages());
            let Err(obstacle) = core.policy.resize(&mut core.records, span, pages, core.huge) else {
                core.in_use = core.in_use + pages - before;
                let wants_advice = !core.huge && core.suits_huge_pages(Pages::ZERO);
                self.finish(guard);
                if wants_advice {
                    self.advise_if_suited(&self.space.lock(), Pages::ZERO);
                }
                return true;
            };
            drop(guard);
            if !(may_extend && self.extend_at(obstacle, more)) {
                break;
            }
        }
        false
    }

    /// Makes the first `bytes` of a fresh run zero, without touching pages that already are.
    ///
    /// # Safety
    /// The caller alone uses the run, which has that many bytes.
    pub unsafe fn zero(&self, run: Run, bytes: usize) {
        let start = run.span.address();
        // SAFETY: both stay inside the caller's run.
        unsafe {
            if run.dirty < ZERO_BY_RELEASE || !self.os.release(start, run.dirty.bytes()) {
                (start as *mut u8).write_bytes(0, bytes.min(run.dirty.bytes()));
            }
        }
    }

    /// The pages that are in use or resident, a moment ago.
    #[inline]
    pub fn backed(&self) -> Pages {
        self.backed.get()
    }

    pub fn usage(&self) -> Usage {
        let mut core = self.core.0.lock_uncounted();
        let (mapped, in_use, returned) = (core.mapped, core.in_use, core.policy.free_pages().returned);
        let resident = mapped - in_use - returned;
        let trackers = core.policy.trackers().map_or(0, |pool| pool.bytes());
        let metadata_bytes = core.records.pool.bytes() + trackers + (in_use + resident).0 * BYTES_PER_PAGE;
        Usage { mapped, in_use, resident, returned, metadata_bytes, huge_pages: core.huge }
    }

    pub fn limits(&self) -> Limits {
        self.core.0.lock_uncounted().limits
    }

    pub fn change_limits(&self, change: impl FnOnce(&mut Limits)) {
        let mut core = self.lock();
        change(&mut core.limits);
        self.finish(core);
    }

    /// Says whether frees must release memory because no upkeep thread does.
    pub fn set_release_on_free(&self, release: bool) {
        self.lock().release_on_free = release;
    }

    /// The lock that every allocation and free takes.
    pub fn busiest_lock(&self) -> &RawLock {
        self.core.0.raw()
    }

    /// Visits the locks in the order in which they are taken.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        visit(self.space.raw());
        visit(self.core.0.raw());
    }
}
