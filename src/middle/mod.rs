//! The middle layer: the arenas, and which CPU holds each.
//!
//! Batches pass between front-end caches through a transfer cache, and come from and go to spans
//! through the class's central free list. Spans and large blocks come from a supply of pages. Each
//! arena has its own of all three. Objects go back to the arena that cut their span, so that
//! neighbours in memory stay with one CPU.

mod arena;
mod central;
mod crowding;
pub mod leases;
mod need;
mod partial_spans;
pub mod per_arena;
mod supply;
mod sweep;
mod transfer;
mod tuning;

#[cfg(test)]
mod tests;

use core::cell::Cell;
use core::ops::Add;

use self::arena::Arena;
use self::central::Offers;
use self::leases::{Lease, Leases};
use self::per_arena::{Mapped, PerArena};
use self::supply::{Setting, Supply};
use self::tuning::LONGEST_SUPPLIED;
use crate::back::page_heap::PageHeap;
use crate::back::runs::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::demand::Demand;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::cpus::CpuId;
use crate::system::local::LastLease;
use crate::system::lock::{LockCounts, RawLock};
use crate::system::memory::Os;

/// What some free objects hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// They have never been written, so clearing them would only make them resident.
    Zero,
    Unknown,
}

/// What a front end needs of the layers below.
pub trait ObjectSource: Sync {
    /// The kernel.
    type Os: Os;

    fn os(&self) -> &Self::Os;

    /// Fills an empty batch with up to `most` objects, from an arena that a lease gave. It stays empty
    /// only when memory has run out.
    fn take(&self, arena: ArenaId, class: SizeClass, most: usize, batch: &mut Batch) -> Contents;

    /// Takes back at most a batch of objects that another cache may soon want.
    ///
    /// # Safety
    /// They came from [`Self::take`] with this class, and the caller gives them up.
    unsafe fn put(&self, class: SizeClass, objects: &[Object]);

    /// The same for a batch that an arena's slab has no room for.
    ///
    /// # Safety
    /// As for [`Self::put`].
    unsafe fn put_from_slab(&self, _arena: ArenaId, class: SizeClass, objects: &[Object]) {
        // SAFETY: as the caller promises.
        unsafe { self.put(class, objects) }
    }

    /// Takes back any number of objects, straight to their spans.
    ///
    /// # Safety
    /// As for [`Self::put`].
    unsafe fn retire(&self, class: SizeClass, objects: &[Object]);

    /// The size of the heap, which bounds what caches may hold.
    fn heap_bytes(&self) -> usize;

    /// Whether the heap is shrinking with nobody to empty the caches afterwards.
    fn is_falling(&self) -> bool;

    /// Says that an arena must stay with `cpu`, because the fence has been forbidden.
    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId);
}

/// One class's share of the middle layer.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassUsage {
    pub spans: usize,
    /// Free objects in those spans.
    pub central_objects: usize,
    pub transfer_objects: usize,
    pub central_locks: LockCounts,
    pub transfer_locks: LockCounts,
}

impl Add for ClassUsage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            spans: self.spans + other.spans,
            central_objects: self.central_objects + other.central_objects,
            transfer_objects: self.transfer_objects + other.transfer_objects,
            central_locks: self.central_locks + other.central_locks,
            transfer_locks: self.transfer_locks + other.transfer_locks,
        }
    }
}

/// The arenas, over a page heap.
pub struct Middle<O: 'static> {
    pages: &'static PageHeap<O>,
    pub leases: Leases,
    /// It needs no mapping, so it serves even when memory has run out.
    first: Arena,
    first_id: ArenaId,
    others: PerArena<Arena>,
    offers: Offers,
}

impl<O: Os> Middle<O> {
    /// `first_id` is [`ArenaId::FIRST`], unless nothing will be leased.
    pub const fn new(pages: &'static PageHeap<O>, first_id: ArenaId) -> Self {
        Self {
            pages,
            leases: Leases::new(),
            first: Arena::new(),
            first_id,
            others: PerArena::new(),
            offers: Offers::new(),
        }
    }

    #[inline]
    fn arena(&self, arena: ArenaId) -> Option<&Arena> {
        if arena == self.first_id { Some(&self.first) } else { self.others.get(arena) }
    }

    fn arenas(&self) -> impl Iterator<Item = (ArenaId, &Arena)> {
        core::iter::once((self.first_id, &self.first)).chain(self.others.iter())
    }

    /// The arenas that exist, leased or not.
    pub fn arena_ids(&self) -> impl Iterator<Item = ArenaId> {
        self.arenas().map(|(arena, _)| arena)
    }

    /// An arena for a thread on `cpu`, whose `last` lease this brings up to date.
    #[inline]
    pub fn lease(&self, cpu: CpuId, last: &Cell<LastLease>) -> Lease {
        let create = |arena| arena == self.first_id || self.others.get_or_create(self.os(), arena).is_some();
        self.leases.lease(self.os(), cpu, last, create)
    }

    fn setting(&self, arena: ArenaId) -> Setting<'_, O> {
        Setting { heap: self.pages, arena, leased: self.leases.count() }
    }

    /// An arena's supply. While there is one arena the page heap is as good, and wastes less.
    #[inline]
    fn supply(&self, arena: ArenaId) -> Option<(&Supply, Setting<'_, O>)> {
        (self.leases.count() > 1).then(|| Some((&self.arena(arena)?.supply, self.setting(arena))))?
    }

    /// Pages for a large block.
    #[inline]
    pub fn allocate_run(&self, arena: ArenaId, request: Request) -> Option<Run> {
        let suits = request.pages <= LONGEST_SUPPLIED && request.align == Pages::ONE;
        match self.supply(arena).filter(|_| suits) {
            Some((supply, setting)) => supply.allocate(&setting, request, false),
            None => self.pages.allocate(request),
        }
    }

    /// As [`PageHeap::resize`], but a run also grows into the arena's supply.
    ///
    /// # Safety
    /// The span came from [`Self::allocate_run`], and the caller alone uses it and gives up any tail.
    pub unsafe fn resize_run(&self, arena: ArenaId, span: SpanRef, pages: Pages, align: Pages) -> bool {
        let supply = self.supply(arena).filter(|_| pages > span.pages() && span.origin() == Origin::Policy);
        let lengthened = supply.is_some_and(|(supply, setting)| supply.lengthen(&setting, span, pages));
        // SAFETY: as the caller promises.
        lengthened || unsafe { self.pages.resize(span, pages, align) }
    }

    /// # Safety
    /// The span is held, came from [`Self::allocate_run`], and nothing uses its pages.
    #[inline]
    pub unsafe fn deallocate_run(&self, arena: ArenaId, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe {
            if span.pages() <= LONGEST_SUPPLIED {
                self.deallocate_runs(arena, SpanList::of(span));
            } else {
                self.pages.deallocate(span);
            }
        }
    }

    /// # Safety
    /// As for [`Supply::deallocate`].
    #[inline]
    unsafe fn deallocate_runs(&self, arena: ArenaId, spans: SpanList) {
        // SAFETY: as the caller promises.
        unsafe {
            match self.supply(arena) {
                Some((supply, setting)) => supply.deallocate(&setting, spans),
                None => self.pages.deallocate_all(spans),
            }
        }
    }

    /// Takes back a batch, through the transfer cache of the arena that it came from if `may_wait` says so.
    ///
    /// # Safety
    /// As for [`ObjectSource::put`].
    #[inline]
    unsafe fn put_batch(&self, class: SizeClass, objects: &[Object], may_wait: impl FnOnce(ArenaId) -> bool) {
        // A batch mostly has one origin, and the central list sorts out one that does not.
        let Some(origin) = objects.last().map(|&last| self.span_of(last).arena()) else { return };
        if let Some(arena) = self.arena(origin) {
            if self.is_falling() && arena.transfer.holds(class) {
                self.trim_transfer(arena, class, |demand, _| demand.keep_nothing());
            }
            if may_wait(origin) && arena.transfer.put(self.os(), class, objects) {
                return;
            }
        }
        sweep::prefetch_ahead(class, objects);
        // SAFETY: as the caller promises.
        unsafe { self.put_in_spans(class, objects) };
    }

    /// Lets `revise` change what an arena's transfer caches and supply keep, and gives the rest back.
    /// Says how many bytes.
    fn trim(&self, id: ArenaId, must: bool, revise: impl Fn(&mut Demand, usize)) -> usize {
        let Some(arena) = self.arena(id) else { return 0 };
        let transferred: usize =
            SizeClass::all().map(|class| self.trim_transfer(arena, class, &revise)).sum();
        transferred + arena.supply.trim(&self.setting(id), must, revise)
    }

    fn trim_transfer(
        &self,
        arena: &Arena,
        class: SizeClass,
        revise: impl FnOnce(&mut Demand, usize),
    ) -> usize {
        // SAFETY: the cache held objects of that class, and no longer does.
        arena.transfer.trim(class, revise, |objects| unsafe { self.retire(class, objects) })
    }

    /// Ends a period of the rule in one arena, and gives back what went unused. Says how many bytes.
    pub fn age(&self, arena: ArenaId) -> usize {
        self.trim(arena, false, Demand::age)
    }

    /// Empties an arena's transfer caches and supply, and lets others take its free objects. Says how
    /// many bytes.
    pub fn empty(&self, arena: ArenaId) -> usize {
        self.offer_everything(arena);
        self.trim(arena, true, |demand, _| *demand = Demand::NONE)
    }

    /// The same for every arena.
    pub fn empty_all(&self) -> usize {
        // Objects go back to the arena that cut them, and may leave spans in a supply that was emptied.
        (0..2).flat_map(|_| self.arena_ids()).map(|arena| self.empty(arena)).sum()
    }

    /// Starts a round of upkeep. Says how many bytes it gave back.
    pub fn begin_round(&self) -> usize {
        self.leases.begin_round(self.os());
        self.arena_ids().map(|arena| self.age(arena)).sum()
    }

    /// Ends the leases of the arenas that have not been used in this round, and empties them. Says how
    /// many bytes.
    pub fn retire_idle(&self) -> usize {
        self.arena_ids().filter(|&arena| self.leases.end_if_idle(arena)).map(|arena| self.empty(arena)).sum()
    }

    pub fn usage(&self, class: SizeClass) -> ClassUsage {
        self.arenas().fold(ClassUsage::default(), |sum, (_, arena)| {
            let (list, (transfer_objects, transfer_locks)) =
                (&arena.central[class].0, arena.transfer.usage(class));
            let spans = list.lock_uncounted();
            let (central_objects, central_locks) = (spans.free_objects, list.raw().counts());
            sum + ClassUsage {
                spans: spans.count as usize,
                central_objects,
                transfer_objects,
                central_locks,
                transfer_locks,
            }
        })
    }

    /// The free pages in all supplies.
    pub fn supplied_bytes(&self) -> usize {
        self.arenas().map(|(_, arena)| arena.supply.pages().bytes()).sum()
    }

    pub fn metadata_bytes(&self) -> usize {
        self.arenas().map(|(_, arena)| Arena::BYTES + arena.transfer.array_bytes()).sum()
    }

    /// The lock that keeps the set of locks from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.others.structure_lock()
    }

    /// Visits the other locks. No thread holds two of them at once.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        visit(self.leases.raw_lock());
        self.arenas().for_each(|(_, arena)| arena.for_each_lock(visit));
    }
}

impl<O: Os> ObjectSource for Middle<O> {
    type Os = O;

    fn os(&self) -> &O {
        self.pages.os()
    }

    #[inline]
    fn take(&self, arena: ArenaId, class: SizeClass, most: usize, batch: &mut Batch) -> Contents {
        self.arena(arena).inspect(|arena| arena.transfer.take(class, most, batch));
        if batch.is_empty() { self.take_from_spans(arena, class, most, batch) } else { Contents::Unknown }
    }

    #[inline]
    unsafe fn put(&self, class: SizeClass, objects: &[Object]) {
        // SAFETY: as the caller promises.
        unsafe { self.put_batch(class, objects, |_| true) }
    }

    #[inline]
    unsafe fn put_from_slab(&self, arena: ArenaId, class: SizeClass, objects: &[Object]) {
        // The slab keeps what its own CPU comes back for. More than that is better sorted by the spans.
        // SAFETY: as the caller promises.
        unsafe { self.put_batch(class, objects, |origin| origin != arena || !class.is_ordered()) }
    }

    unsafe fn retire(&self, class: SizeClass, objects: &[Object]) {
        // A batch at a time, so that others get the lock in between.
        for objects in objects.chunks(MAX_BATCH) {
            // SAFETY: as the caller promises.
            unsafe { self.put_in_spans(class, objects) };
        }
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.pages.backed().bytes()
    }

    #[inline]
    fn is_falling(&self) -> bool {
        self.pages.is_falling()
    }

    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId) {
        self.leases.freeze(arena, cpu);
    }
}
