//! The page heap: allocation and freeing around a placement policy.
//!
//! The lock of the books is never held over a system call. `top` is held by whoever maps address
//! space, and `refused` by whoever releases pages; both come before it.

use core::ops::Add;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use super::address_space::{Top, Zone};
pub use super::books::Limits;
use super::books::{Arrival, Books};
use super::density::Density;
use super::detours::Detours;
use super::huge_faults::HugeFaults;
use super::own_mappings;
use super::records::RECORDS_PER_OPERATION;
use super::runs::{Request, Run, RunAllocator};
use super::tuning::SPANS_PER_HOLD;
use crate::metadata::page_map::{BYTES_PER_PAGE, PageMap};
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, Span, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::settings::{Backend, HugePages};
use crate::system::lock::{Lock, RawLock, WatchedLock};
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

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

impl Add for Usage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            mapped: self.mapped + other.mapped,
            in_use: self.in_use + other.in_use,
            resident: self.resident + other.resident,
            returned: self.returned + other.returned,
            metadata_bytes: self.metadata_bytes + other.metadata_bytes,
            huge_pages: self.huge_pages || other.huge_pages,
        }
    }
}

/// Why a request got no run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// No free run is long enough.
    NoRoom,
    /// There is no address space for more records.
    NoRecords,
    /// The kernel or the hard limit refuses.
    Refused,
    /// A lock's holder is starved.
    Starved,
}

/// Runs of pages for spans and large blocks.
pub struct PageHeap<O: 'static> {
    pub(super) os: O,
    pub(super) map: &'static PageMap,
    pub(super) zone: Zone,
    /// The heap whose limits this one's pages count against, if not its own.
    pub(super) host: Option<&'static Self>,
    /// Copies from the books, which steady allocation and freeing leave unwritten.
    pub(super) backed: Relaxed<Pages>,
    pub(super) hard_limit: Relaxed<Pages>,
    pub(super) falling: Relaxed<bool>,
    pub(super) gains_by_merging: Relaxed<bool>,
    tracks_huge_pages: Relaxed<bool>,
    /// Pages that the books lack: those of detours, and those of the heap that this one hosts.
    pub(super) detoured: AtomicUsize,
    pub(super) hosted: Relaxed<Pages>,
    /// Spans that wait for the books, linked through their first link.
    pub(super) mailbox: AtomicPtr<Span>,
    pub(super) huge_faults: HugeFaults,
    pub(super) density: Density,
    pub(super) detours: Lock<Detours>,
    pub(super) top: WatchedLock<Top>,
    /// Free runs that the kernel would not release, withheld so that others get their turn.
    pub(super) refused: Lock<SpanList>,
    pub(super) books: OwnLine<WatchedLock<Books>>,
}

#[repr(align(128))]
pub(super) struct OwnLine<T>(pub T);

impl<O: Os> PageHeap<O> {
    pub const fn new(os: O, map: &'static PageMap) -> Self {
        Self::in_zone(os, map, Zone::High, None)
    }

    /// A heap at low addresses, whose pages count against the limits of `host`.
    #[cfg(feature = "profiling")]
    pub const fn low(os: O, map: &'static PageMap, host: &'static Self) -> Self {
        Self::in_zone(os, map, Zone::Low, Some(host))
    }

    const fn in_zone(os: O, map: &'static PageMap, zone: Zone, host: Option<&'static Self>) -> Self {
        Self {
            os,
            map,
            zone,
            host,
            backed: Relaxed::new(Pages::ZERO),
            hard_limit: Relaxed::new(Limits::NONE),
            falling: Relaxed::new(false),
            gains_by_merging: Relaxed::new(false),
            tracks_huge_pages: Relaxed::new(false),
            detoured: AtomicUsize::new(0),
            hosted: Relaxed::new(Pages::ZERO),
            mailbox: AtomicPtr::new(core::ptr::null_mut()),
            huge_faults: HugeFaults::new(),
            density: Density::new(),
            detours: Lock::new(Detours::new()),
            top: WatchedLock::new(Top::NONE),
            refused: Lock::new(SpanList::new()),
            books: OwnLine(WatchedLock::new(Books::new(map))),
        }
    }

    /// Chooses the policy, before the first allocation.
    pub fn configure(&self, backend: Backend, huge_pages: HugePages) {
        let mut books = self.lock();
        debug_assert_eq!(books.mapped, Pages::ZERO);
        if backend == Backend::HugePage {
            books.policy.become_huge_page_aware();
            self.tracks_huge_pages.set(true);
        }
        self.huge_faults.choice.set(huge_pages);
    }

    pub fn os(&self) -> &O {
        &self.os
    }

    #[inline]
    pub fn map(&self) -> &'static PageMap {
        self.map
    }

    /// `None` if the kernel or the hard limit refuses.
    #[inline]
    pub fn allocate(&self, request: Request) -> Option<Run> {
        self.allocate_with_spares(request, 0, &mut SpanList::new())
    }

    /// The same, and adds up to `count` more such runs to `spares` for the same taking of the lock.
    /// The note of each is its count of dirty pages.
    pub fn allocate_with_spares(&self, request: Request, count: usize, spares: &mut SpanList) -> Option<Run> {
        loop {
            let outcome = if own_mappings::suit(request) {
                self.allocate_mapping(request)
            } else {
                self.try_allocate(request, count, spares)
            };
            match outcome.map_err(|obstacle| self.make_room(obstacle, request)) {
                Ok(run) => return Some(run),
                Err(Obstacle::Refused | Obstacle::NoRecords) => return None,
                Err(Obstacle::NoRoom) => {}
                Err(Obstacle::Starved) => match self.allocate_by_detour(request) {
                    None => self.wait_for_holders(),
                    run => return run,
                },
            }
        }
    }

    #[cold]
    fn wait_for_holders(&self) {
        drop(self.top.lock());
        drop(self.lock());
    }

    /// Allocates from the address space that the heap has.
    #[inline]
    fn try_allocate(&self, request: Request, count: usize, spares: &mut SpanList) -> Result<Run, Obstacle> {
        let mut guard = self.lock_with_records()?;
        let books = &mut *guard;
        let before = books.in_use + books.free();
        let first = self.take_run(books, request)?;
        let (mut last, mut untouched) = (first, self.untouched_by(books, first, request.filling));
        for _ in 0..count {
            if untouched.is_some() || !books.has_records() {
                break;
            }
            let Ok(run) = self.take_run(books, request) else { break };
            run.span.set_note(run.dirty.0);
            spares.push(run.span);
            (last, untouched) = (run, self.untouched_by(books, run, request.filling));
        }
        let grown = (books.in_use + books.free()).saturating_sub(before);
        books.note_fetched(grown);
        self.finish(guard, grown);
        if let Some(untouched) = untouched {
            // SAFETY: nobody has had the run yet.
            unsafe { self.back_if_dense(untouched, last, request.filling) };
        }
        Ok(first)
    }

    #[inline]
    fn take_run(&self, books: &mut Books, request: Request) -> Result<Run, Obstacle> {
        if !self.admits(books, request.pages) {
            return Err(Obstacle::Refused);
        }
        let run = books.policy.allocate(&mut books.records, request).ok_or(Obstacle::NoRoom)?;
        books.in_use += request.pages;
        Ok(run)
    }

    /// Whether `range`, which is in use, may be split and merged by its holder, and given back in
    /// other pieces than it came in.
    #[inline]
    pub fn may_divide(&self, range: PageRange) -> bool {
        // The hugepage-aware policy has a record of each page only in huge pages that runs share.
        !self.tracks_huge_pages.get()
            || (range.pages < Pages::HUGE && range.end() <= range.start.align_down(Pages::HUGE) + Pages::HUGE)
    }

    /// Adds up to `count` records to `spares`, for a holder that divides runs.
    pub fn lend_records(&self, count: usize, spares: &mut SpanList) {
        let nothing = PageRange { start: PageId(0), pages: Pages::ZERO };
        if let Ok(mut books) = self.lock_with_records() {
            (0..count.min(RECORDS_PER_OPERATION))
                .for_each(|_| spares.push(books.records.create_unlisted(nothing)));
        }
    }

    /// Takes spans back, several for each taking of the lock. One with no pages is a spare record.
    ///
    /// # Safety
    /// As for [`Self::deallocate`], for each span.
    #[inline]
    pub unsafe fn deallocate_all(&self, mut spans: SpanList) {
        let arrival =
            |span: SpanRef| if span.pages() == Pages::ZERO { Arrival::Spare } else { Arrival::Freed };
        while let Some(first) = spans.pop() {
            // SAFETY: as the caller promises.
            unsafe {
                match (first.origin() == Origin::Policy).then(|| self.lock_unless_starved()).flatten() {
                    Some(mut books) => {
                        books.receive(first, arrival(first));
                        let next = |_| {
                            spans
                                .first()
                                .filter(|span| span.origin() == Origin::Policy)
                                .and_then(|_| spans.pop())
                        };
                        (1..SPANS_PER_HOLD)
                            .map_while(next)
                            .for_each(|span| books.receive(span, arrival(span)));
                        self.finish(books, Pages::ZERO);
                    }
                    None => match first.origin() {
                        Origin::Policy => self.hand_in(first, arrival(first)),
                        Origin::OwnMapping => self.deallocate_mapping(first),
                        Origin::Detour => self.deallocate_detour(first),
                    },
                }
            }
        }
    }

    /// Takes a span back.
    ///
    /// # Safety
    /// It is held, its pages came from this heap and have no class in the page map, and nothing uses
    /// them.
    #[inline]
    pub unsafe fn deallocate(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe { self.deallocate_all(SpanList::of(span)) }
    }

    /// Undoes the advice that a program may have given for a block, beyond the pages that it keeps.
    pub fn reset_advice(&self, span: SpanRef, kept: Pages) {
        if span.origin() == Origin::Policy {
            let (start, bytes) = ((span.start() + kept).address(), (span.pages() - kept).bytes());
            self.os.reset_advice(start, bytes);
            self.os.advise_huge(start, bytes, false);
        }
    }

    /// Gives a span `pages` pages without copying, if it can. Only a span with a mapping of its own
    /// may get a new address, aligned to `align`; it may also get more pages although this fails.
    ///
    /// # Safety
    /// The span came from [`Self::allocate`], and the caller alone uses it and gives up any tail.
    pub unsafe fn resize(&self, span: SpanRef, pages: Pages, align: Pages) -> bool {
        let more = pages.saturating_sub(span.pages());
        match span.origin() {
            Origin::OwnMapping => {
                // SAFETY: as the caller promises.
                return unsafe { self.resize_mapping(span, Request { align, ..Request::of(pages) }) };
            }
            Origin::Policy if more == Pages::ZERO || !own_mappings::suit(Request::of(pages)) => {}
            _ => return false,
        }
        for may_extend in [true, false] {
            let Some(mut guard) = self.lock_with_records().ok().filter(|books| self.admits(books, more))
            else {
                break;
            };
            let books = &mut *guard;
            let (before, backed) = (span.pages(), books.in_use + books.free());
            let Err(obstacle) = books.policy.resize(&mut books.records, span, pages) else {
                books.in_use = books.in_use + pages - before;
                let grown = (books.in_use + books.free()).saturating_sub(backed).min(more);
                books.note_fetched(grown);
                self.finish(guard, grown);
                return true;
            };
            drop(guard);
            if !(may_extend && self.extend_at(obstacle, more)) {
                break;
            }
        }
        false
    }

    /// The pages that are in use or resident, a moment ago.
    #[inline]
    pub fn backed(&self) -> Pages {
        self.backed.get() + self.elsewhere()
    }

    /// Whether frees were releasing pages as they came, a moment ago. Nobody may come by later to
    /// empty the caches, so they should hold little.
    #[inline]
    pub fn is_falling(&self) -> bool {
        self.falling.get()
    }

    /// Whether enough pages lay in slivers, or free at all, that merging runs could save real memory.
    #[inline]
    pub fn gains_by_merging(&self) -> bool {
        self.gains_by_merging.get()
    }

    pub fn usage(&self) -> Usage {
        let mut books = self.open_mail(self.books.0.lock_uncounted());
        let detoured = Pages(self.detoured.load(Ordering::Relaxed));
        let (mapped, in_use) = (books.mapped + detoured, books.in_use + detoured);
        let returned = books.policy.free_pages().returned;
        let resident = mapped - in_use - returned;
        let trackers = books.policy.trackers().map_or(0, |pool| pool.bytes());
        let metadata_bytes = books.records.pool.bytes() + trackers + (in_use + resident).0 * BYTES_PER_PAGE;
        Usage {
            mapped,
            in_use,
            resident,
            returned,
            metadata_bytes,
            huge_pages: self.huge_faults.asking.get(),
        }
    }

    pub fn limits(&self) -> Limits {
        self.books.0.lock_uncounted().limits
    }

    pub fn change_limits(&self, change: impl FnOnce(&mut Limits)) {
        let mut books = self.lock();
        change(&mut books.limits);
        self.hard_limit.set(books.limits.hard);
        self.finish(books, Pages::ZERO);
    }

    /// Brings the next try at huge pages nearer, if they were too slow to get.
    pub fn forgive_slow_faults(&self) {
        self.huge_faults.forgive();
    }

    /// The lock that every allocation and free takes.
    pub fn busiest_lock(&self) -> &RawLock {
        self.books.0.raw()
    }

    /// Visits the locks in the order in which they are taken.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        [self.top.raw(), self.refused.raw(), self.books.0.raw(), self.detours.raw()]
            .into_iter()
            .for_each(visit);
    }
}
