//! The page heap: runs of pages for spans and large blocks.
//!
//! Its callers may hold locks, and a release may run code that allocates. So allocating and freeing a run
//! only note any surplus, and the top layer [settles](PageHeap::settle) it before it returns to the program.

use core::ops::{Add, Range};
use core::sync::atomic::Ordering;
use core::time::Duration;

use super::address_space::{self, AddressSpace, Zone};
use super::fallback::Fallback;
use super::huge_pages::HugePages;
use super::keeper::{Habit, Keeper, Limits, Surplus, Totals, Urgency};
use super::own_mappings::OwnMappings;
use super::records::RECORDS_PER_OPERATION;
use super::release::{self, Release};
use super::request::{Obstacle, Request, Run};
use super::shared::Shared;
use super::tuning::{OWN_MAPPING_FROM, SLACK};
use crate::metadata::page_map::{BYTES_PER_PAGE, PageMap};
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::metadata::span_notes::Arrival;
use crate::settings::{self, Backend};
use crate::system::local::local;
use crate::system::lock::RawLock;
use crate::system::memory::{Commit, Os, SMALLEST_PAGE};
use crate::system::relaxed::Relaxed;

/// The spans that are taken back for one taking of the lock.
const SPANS_PER_HOLD: usize = 32;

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

pub struct PageHeap<O: 'static> {
    address_space: AddressSpace,
    fallback: Fallback,
    /// The length from which a block gets a mapping of its own.
    own_mapping_from: Relaxed<Pages>,
    /// The length from which glibc would give it one, after the same calls of `mallopt`.
    glibc_maps_from: Relaxed<Pages>,
    /// The program has asked the heap to keep pages, so it minds a fault more than the memory.
    has_reserve: Relaxed<bool>,
    huge_pages: HugePages,
    pub(super) shared: Shared<O>,
}

impl<O: Os> PageHeap<O> {
    pub const fn new(os: O, map: &'static PageMap) -> Self {
        Self::in_zone(Shared::new(os, map, None), Zone::High)
    }

    /// A heap at low addresses, whose pages count against the limits of `host`.
    #[cfg(feature = "profiling")]
    pub const fn low(os: O, map: &'static PageMap, host: &'static Self) -> Self {
        Self::in_zone(Shared::new(os, map, Some(&host.shared)), Zone::Low)
    }

    const fn in_zone(shared: Shared<O>, zone: Zone) -> Self {
        Self {
            address_space: AddressSpace::new(zone),
            fallback: Fallback::new(),
            own_mapping_from: Relaxed::new(OWN_MAPPING_FROM),
            glibc_maps_from: Relaxed::new(Pages::holding(128 << 10)),
            has_reserve: Relaxed::new(false),
            huge_pages: HugePages::new(),
            shared,
        }
    }

    /// Applies the settings, before the first allocation.
    pub fn configure(&self, backend: Backend, huge_pages: settings::HugePages, keep_time: Duration) {
        let (now, mut locked) = (self.os().now(), self.shared.lock());
        debug_assert_eq!(locked.mapped, Pages::ZERO);
        locked.space.placement.is_huge_page_aware = backend == Backend::HugePage;
        locked.keeper.spares_huge_pages = backend == Backend::HugePage;
        locked.keeper.start(now, keep_time);
        let has_huge_pages = self.os().page_size() == SMALLEST_PAGE;
        self.huge_pages.choice.set(if has_huge_pages { huge_pages } else { settings::HugePages::Never });
        self.huge_pages
            .may_pause
            .set(huge_pages == settings::HugePages::WhileQuick && backend == Backend::Legacy);
    }

    pub fn os(&self) -> &O {
        &self.shared.os
    }

    #[inline]
    pub fn map(&self) -> &'static PageMap {
        self.shared.map
    }

    fn own_mappings(&self) -> OwnMappings<'_, O> {
        OwnMappings { shared: &self.shared, huge_pages: &self.huge_pages }
    }

    /// Whether a block of this many pages gets a mapping of its own.
    #[inline]
    pub fn maps_apart(&self, pages: Pages) -> bool {
        pages >= self.own_mapping_from.get()
    }

    /// `None` if the kernel or the hard limit refuses. Only for a mapping of its own must no lock be held.
    #[inline]
    pub fn allocate(&self, request: Request) -> Option<Run> {
        self.allocate_with_spares(request, 0, &mut SpanList::new())
    }

    /// The same, and adds up to `count` more such runs to `spares` for the same taking of the lock.
    #[inline(never)]
    pub fn allocate_with_spares(&self, request: Request, count: usize, spares: &mut SpanList) -> Option<Run> {
        let mut maps_apart = request.is_block && self.maps_apart(request.pages);
        loop {
            let outcome = if maps_apart {
                self.own_mappings().allocate(request)
            } else {
                self.take(request, count, spares)
            };
            let retry = match outcome {
                Ok(run) => return Some(run),
                Err(Obstacle::NoRoom) if core::mem::take(&mut maps_apart) => Ok(()),
                Err(Obstacle::NoRoom) => self.address_space.make_room(&self.shared, request),
                Err(other) => Err(other),
            };
            if retry == Err(Obstacle::Refused) {
                return None;
            } else if retry == Err(Obstacle::Starved) {
                if let Some(run) = self.fallback.allocate(&self.shared, request) {
                    return Some(run);
                }
                self.address_space.wait_for_holder();
                drop(self.shared.lock());
            }
        }
    }

    /// Allocates from the address space that the heap has.
    #[inline]
    fn take(&self, request: Request, count: usize, spares: &mut SpanList) -> Result<Run, Obstacle> {
        let mut locked = self.shared.lock_with_records()?;
        let (mut first, mut untouched, mut obstacle) = (None, None, Obstacle::Refused);
        for _ in 0..=count {
            if untouched.is_some() || !locked.has_records() || !locked.admits(request.pages) {
                break;
            }
            obstacle = if request.may_grow { Obstacle::NoRoom } else { Obstacle::Refused };
            let Some(run) = locked.space.take(request) else { break };
            locked.hand_out(run);
            untouched =
                self.huge_pages.untouched_by(&mut locked, run, request.filling).map(|found| (found, run));
            match first {
                None => first = Some(run),
                Some(_) => {
                    spares.push(run.span);
                    self.shared.supplied.0.fetch_add(request.pages.0, Ordering::Relaxed);
                }
            }
        }
        drop(locked);
        if let Some((untouched, run)) = untouched {
            // SAFETY: nobody has had the run yet.
            unsafe { self.huge_pages.back_if_dense(&self.shared, untouched, run, request.filling) };
        }
        first.ok_or(obstacle)
    }

    /// Adds some records to `spares`, for a holder that divides runs.
    pub fn spare_records(&self, spares: &mut SpanList) {
        let nothing = PageRange { start: PageId(0), pages: Pages::ZERO };
        if let Ok(mut locked) = self.shared.lock_with_records() {
            (0..RECORDS_PER_OPERATION)
                .for_each(|_| spares.push(locked.space.records.create_unlisted(nothing)));
        }
    }

    /// Takes spans back, several for each taking of the lock. One with no pages is a spare record.
    ///
    /// # Safety
    /// As for [`Self::deallocate`], for each span.
    #[inline(never)]
    pub unsafe fn deallocate_all(&self, mut spans: SpanList) {
        let arrival =
            |span: SpanRef| if span.pages() == Pages::ZERO { Arrival::Spare } else { Arrival::Freed };
        while let Some(first) = spans.pop() {
            // SAFETY: as the caller promises.
            unsafe {
                match first.origin() {
                    Origin::OwnMapping => self.own_mappings().deallocate(first),
                    Origin::Fallback => self.fallback.deallocate(first),
                    Origin::Heap => {
                        let Some(mut locked) = self.shared.lock_unless_starved() else {
                            self.shared.hand_in(first, arrival(first));
                            continue;
                        };
                        locked.receive(first, arrival(first));
                        for _ in 1..SPANS_PER_HOLD {
                            let Some(span) = spans.first().filter(|span| span.origin() == Origin::Heap)
                            else {
                                break;
                            };
                            spans.remove(span);
                            locked.receive(span, arrival(span));
                        }
                    }
                }
            }
        }
    }

    /// Takes a span back.
    ///
    /// # Safety
    /// It is held, its pages came from this heap and have no class in the page map, and nothing uses
    /// them. If it has a mapping of its own, the caller holds no lock.
    #[inline]
    pub unsafe fn deallocate(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe { self.deallocate_all(SpanList::of(span)) }
    }

    /// Gives a span `pages` pages without copying, if it can. Only a span with a mapping of its own
    /// may get a new address, aligned to `align`.
    ///
    /// # Safety
    /// The span came from [`Self::allocate`]. The caller alone uses it, gives up any tail, and holds no lock.
    pub unsafe fn resize(&self, span: SpanRef, pages: Pages, align: Pages) -> bool {
        // SAFETY: as the caller promises.
        unsafe {
            match span.origin() {
                // A short block is better copied than left to use up a mapping.
                Origin::OwnMapping if pages >= Pages::HUGE || self.maps_apart(pages) => {
                    self.own_mappings().resize(span, Request { align, ..Request::of(pages) })
                }
                Origin::Heap if pages <= span.pages() => pages == span.pages() || self.shorten(span, pages),
                Origin::Heap if !self.maps_apart(pages) => self.lengthen(span, pages),
                _ => false,
            }
        }
    }

    /// # Safety
    /// The span is held, and the caller gives up its pages after the first `pages`.
    unsafe fn shorten(&self, span: SpanRef, pages: Pages) -> bool {
        let Ok(mut locked) = self.shared.lock_with_records() else { return false };
        let (kept, tail) = span.range().split_at(pages);
        let tail = locked.space.records.create(tail);
        locked.space.records.reshape(span, kept);
        // SAFETY: as the caller promises.
        unsafe { locked.receive(tail, Arrival::Freed) };
        true
    }

    /// Takes the free pages after a span, and maps more once if the heap ends there.
    fn lengthen(&self, span: SpanRef, pages: Pages) -> bool {
        let (end, longer) = (span.range().end(), PageRange { start: span.start(), pages });
        let more = PageRange::between(end, longer.end());
        for may_extend in [true, false] {
            let Ok(mut locked) = self.shared.lock_with_records() else { break };
            if !locked.admits(more.pages)
                || (locked.space.placement.should_move(end, pages) && locked.admits(pages))
            {
                break;
            }
            match locked.space.take_at(more) {
                Ok(run) => {
                    locked.hand_out(run);
                    locked.space.records.reshape(span, longer);
                    // SAFETY: the run's pages now belong to the span.
                    unsafe { locked.receive(run.span, Arrival::Spare) };
                    return true;
                }
                Err(obstacle) if may_extend && obstacle == locked.space.placement.end() => {
                    drop(locked);
                    self.address_space.extend_at(&self.shared, obstacle, more.pages);
                }
                Err(_) => break,
            }
        }
        false
    }

    /// Whether the pages of a new block of `bytes` may go back to the kernel. A program that has asked for a
    /// reserve minds a fault more than the memory, wherever glibc would spare it one.
    #[inline]
    pub fn may_release_block(&self, bytes: usize) -> bool {
        let minds_faults = self.has_reserve.get() && bytes < self.glibc_maps_from.get().bytes();
        !(minds_faults || local().is_in_libc.get())
    }

    /// Changes the pages of a block whose kind leaves its pages unwritten. They earn the heap no free pages.
    pub fn note_sparse(&self, before: Pages, after: Pages) {
        self.shared.sparse.fetch_add(after.0.wrapping_sub(before.0), Ordering::Relaxed);
    }

    /// Whether [`Self::settle`] had anything to do a moment ago.
    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.shared.has_surplus.get() || self.fallback.has_freed.get()
    }

    /// Releases what the keeper does not allow, for about as long as `budget` pages take. If that cannot
    /// hold the bound, it first has `recall_supplies` bring their pages back. The caller holds no lock.
    pub fn settle(&self, budget: Pages, recall_supplies: impl FnOnce()) {
        self.fallback.unmap_freed(&self.shared);
        if self.needs_supplies() {
            recall_supplies();
        }
        Release::run(&self.shared, &self.huge_pages, budget, |locked| locked.keeper.surplus(locked.totals()));
    }

    /// Whether the bound cannot be held without pages that are in supplies.
    pub fn needs_supplies(&self) -> bool {
        self.shared.lock_unless_starved().is_some_and(|locked| locked.needs_supplies())
    }

    /// Shows the keeper what is in use, given what the supplies really held a moment ago.
    pub fn note_use(&self, supplied: Pages) {
        if let Some(mut locked) = self.shared.lock_unless_starved() {
            let totals = Totals { supplied, ..locked.totals() };
            locked.keeper.review(totals);
        }
    }

    /// Releases the free pages that `urgency` reaches, and says how many. The caller holds no lock.
    pub fn release(&self, urgency: Urgency) -> Pages {
        self.fallback.unmap_freed(&self.shared);
        Release::run(&self.shared, &self.huge_pages, Pages::MAX, |locked| {
            Some(Surplus::Release(locked.free(), urgency))
        })
    }

    /// Releases whole pages of the kernel's inside a span, which goes on counting as in use. `last` is what the
    /// caller released before. False if the kernel refuses.
    ///
    /// # Safety
    /// Nothing uses the pages meanwhile, and the caller holds no lock.
    pub unsafe fn release_within_span(&self, pages: Range<usize>, last: &Range<usize>) -> bool {
        self.huge_pages.let_go(self.os(), pages.clone(), last);
        // SAFETY: as the caller promises.
        unsafe { self.os().return_pages(pages.start, pages.len()) }
    }

    /// Notes `bytes` inside spans that have gone back to the kernel, and so count against no limit.
    pub fn note_purged(&self, bytes: usize) {
        self.shared.purged.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Counts purged `bytes` again, for objects that are about to be handed out. False if the hard limit refuses.
    pub fn try_unpurge(&self, bytes: usize) -> bool {
        self.forget_purged(bytes);
        let (held, hard_limit) = self.held_and_hard_limit();
        let is_admitted = held <= hard_limit || local().beyond_hard_limit.get();
        if !is_admitted {
            self.note_purged(bytes);
        }
        is_admitted
    }

    /// Counts purged `bytes` again, whatever the limit, for a span that is about to come back whole.
    pub fn forget_purged(&self, bytes: usize) {
        self.shared.purged.fetch_sub(bytes, Ordering::Relaxed);
    }

    /// The pages that the heap has handed out.
    pub fn in_use(&self) -> Pages {
        self.shared.held()
    }

    /// Whether the program has asked the heap to keep pages.
    pub fn has_reserve(&self) -> bool {
        self.has_reserve.get()
    }

    /// Whether `pages` could be had if nothing else were in use.
    #[cold]
    pub fn could_ever_serve(&self, pages: Pages) -> bool {
        let (os, bytes) = (self.os(), pages.saturating_sub(self.usage().mapped).bytes());
        let can_map = || {
            let Some(start) = os.map(0, bytes, os.page_size(), Commit::Checked) else { return false };
            // SAFETY: mapped just now and never handed out.
            unsafe { os.unmap(start, bytes) };
            true
        };
        (pages <= self.shared.hard_limit() || self.hard_limit_admits(pages)) && (bytes == 0 || can_map())
    }

    /// Unmaps all that is free, for a request that the kernel refused. The caller holds no lock.
    #[cold]
    pub fn give_up_address_space(&self) {
        address_space::unmap_free(&self.shared);
        self.release(Urgency::Pressing);
    }

    /// Releases the records and the parts of the page map that a larger heap left behind.
    pub fn trim_metadata(&self) {
        self.address_space.trim_page_map(&self.shared);
        release::trim_records(&self.shared);
    }

    /// Lets time pass for the keeper, in periods of at most `longest_period`.
    pub fn tick(&self, longest_period: Duration, habit: Habit) {
        if let (now, Some(mut locked)) = (self.os().now(), self.shared.lock_unless_starved()) {
            let totals = locked.totals();
            locked.keeper.habit = habit;
            locked.keeper.tick(now, longest_period, totals);
        }
    }

    /// Gives `work` the keeper, to read it or to change its settings.
    pub fn with_keeper<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T {
        let mut locked = self.shared.lock_uncounted();
        let result = work(&mut locked.keeper);
        self.has_reserve.set_if_changed(locked.keeper.reserved > SLACK);
        result
    }

    /// Notes how many pages count as backed although they are not.
    pub fn set_untouched(&self, pages: Pages) {
        if let Some(mut locked) = self.shared.lock_unless_starved() {
            locked.keeper.untouched = pages;
        }
    }

    /// Says whether a thread calls [`Self::tick`] on time, so that frees need not release.
    pub fn set_timed(&self, timed: bool) {
        self.with_keeper(|keeper| keeper.timed = timed);
    }

    /// Gives blocks of at least so many pages mappings of their own, as `mallopt` asks.
    #[cfg(feature = "malloc")]
    pub fn set_mapping_threshold(&self, pages: Option<Pages>) {
        self.own_mapping_from.set(pages.unwrap_or(OWN_MAPPING_FROM));
        if let Some(pages) = pages {
            self.glibc_maps_from.set(pages);
        }
    }

    pub fn limits(&self) -> Limits {
        self.with_keeper(|keeper| keeper.limits)
    }

    /// Whether the hard limit allows `more` pages to be in use now.
    pub fn hard_limit_admits(&self, more: Pages) -> bool {
        self.shared.lock().admits(more)
    }

    /// Whether it keeps pages that later ticks will release, unless demand comes back.
    pub fn keeps_pages(&self) -> bool {
        let locked = self.shared.lock();
        locked.keeper.keeps_for_now(locked.totals())
    }

    /// The pages that were in use or resident a moment ago.
    #[inline]
    pub fn backed(&self) -> Pages {
        self.shared.size()
    }

    /// The same without the pages that purging has returned.
    #[inline]
    pub fn net_size(&self) -> Pages {
        self.shared.net_size()
    }

    /// The pages that counted against the hard limit a moment ago, and that limit.
    pub fn held_and_hard_limit(&self) -> (Pages, Pages) {
        (self.shared.held(), self.shared.hard_limit())
    }

    /// Whether frees were releasing pages as they came, a moment ago.
    #[inline]
    pub fn is_falling(&self) -> bool {
        self.shared.is_falling.get()
    }

    /// Whether it had a free run with one of these lengths a moment ago.
    #[inline]
    pub fn has_run_of(&self, lengths: Range<Pages>) -> bool {
        self.shared.free_lengths.0.has_any(lengths)
    }

    /// Whether the supplies together may hold more than the heap should have free.
    #[inline]
    pub fn has_much_in_supplies(&self) -> bool {
        Pages(self.shared.supplied.0.load(Ordering::Relaxed)) > Keeper::usual_waste(self.shared.peak.get())
    }

    /// Changes the most pages that one supply may be holding. Spare runs have been counted already.
    #[inline]
    pub fn note_supplied(&self, before: Pages, after: Pages) {
        self.shared.supplied.0.fetch_add(after.0.wrapping_sub(before.0), Ordering::Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let locked = self.shared.lock_uncounted();
        let in_fallbacks = Pages(self.shared.in_fallbacks.load(Ordering::Relaxed));
        let (mapped, in_use, resident) =
            (locked.mapped + in_fallbacks, locked.in_use + in_fallbacks, locked.free());
        let metadata_bytes = locked.space.records.pool.bytes() + (in_use + resident).0 * BYTES_PER_PAGE;
        let huge_pages = self.huge_pages.asking.get();
        Usage { mapped, in_use, resident, returned: mapped - in_use - resident, metadata_bytes, huge_pages }
    }

    /// Brings the next try at huge pages nearer, if they were too slow to get.
    pub fn forgive_slow_faults(&self) {
        self.huge_pages.forgive();
    }

    /// The lock that every allocation and free takes.
    pub fn busiest_lock(&self) -> &RawLock {
        self.shared.raw_lock()
    }

    /// Visits the locks in the order in which they are taken.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        let Self { address_space, shared, fallback, huge_pages, .. } = self;
        [address_space.raw_lock(), shared.raw_lock(), fallback.raw_lock(), huge_pages.raw_lock()]
            .into_iter()
            .for_each(visit);
    }
}
