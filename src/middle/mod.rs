//! The middle layer: the arenas, and which CPU holds each.
//!
//! Batches pass between front-end caches through a transfer cache, and come from and go to spans
//! through the class's central free list. Spans and large blocks come from a supply of pages. Each
//! arena has its own of all three. Objects go back to the arena that cut their span, so that
//! neighbours in memory stay with one CPU.
//!
//! The free memory that survivors strand in their spans has three ways out: `lending`, `purge` and `relocation`.

mod arena;
mod central;
mod hollows;
pub mod leases;
mod lending;
mod mixed_spans;
mod need;
mod partial_spans;
pub mod per_arena;
mod prefetch;
mod purge;
mod relocation;
mod stock;
mod supply;
mod transfer;
mod tuning;
pub mod usage;

#[cfg(test)]
mod bound_tests;
#[cfg(test)]
mod supply_tests;
#[cfg(test)]
mod tests;

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;

use self::arena::Arena;
use self::central::Offers;
use self::leases::{Lease, Leases};
use self::per_arena::PerArena;
use self::stock::Setting;
use self::supply::Supply;
use self::tuning::{LENDERS_COMPARED, RECALLED_SHARE};
use crate::back::page_heap::PageHeap;
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::demand::Demand;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::{MAX_BATCH, SizeClass};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;
use crate::system::cpus::CpuId;
use crate::system::local::LastLease;
use crate::system::lock::RawLock;
use crate::system::memory::Os;
use crate::system::relaxed::Relaxed;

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

    /// Hands `receive` a batch of up to `most` objects and at least one, from an arena that a lease gave.
    /// `None` means that memory has run out.
    fn take<T>(
        &self,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
        receive: impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T>;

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

    /// Says that an arena must stay with `cpu`, because the fence has been forbidden.
    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId);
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
    /// How many sets of spans have their bit among the surpluses.
    surpluses: AtomicUsize,
    /// What the last review of the empty pages inside spans found.
    keeps_hollows: Relaxed<bool>,
    has_due_hollows: Relaxed<bool>,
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
            surpluses: AtomicUsize::new(0),
            keeps_hollows: Relaxed::new(false),
            has_due_hollows: Relaxed::new(false),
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

    #[inline]
    fn supply(&self, arena: ArenaId) -> (&Supply, Setting<'_, O>) {
        let (arena, Arena { supply, .. }) =
            self.arena(arena).map_or((self.first_id, &self.first), |found| (arena, found));
        (supply, Setting { heap: self.pages, arena, leased: self.leases.count() })
    }

    /// The other arenas' supplies. Each arena starts with its next neighbours, so that they do not all ask the same.
    fn other_supplies(&self, home: ArenaId) -> impl Iterator<Item = (&Supply, Setting<'_, O>)> {
        let count = self.others.bound();
        (1..count).map(move |step| self.supply(ArenaId::wrapping((home.index() + step) % count)))
    }

    /// Has another arena's supply give the page heap `pages` that this arena is about to fetch, if it holds
    /// enough of the heap to matter.
    #[inline(never)]
    fn recall_for(&self, home: ArenaId, pages: Pages) {
        if pages == Pages::ZERO {
            return;
        }
        let least = pages.max(self.pages.backed() / RECALLED_SHARE);
        let lenders = self
            .other_supplies(home)
            .filter(|(supply, _)| supply.pages() >= least && !supply.raw_lock().is_held());
        if let Some((supply, at)) = lenders.take(LENDERS_COMPARED).max_by_key(|(supply, _)| supply.pages()) {
            supply.flush(&at, pages);
        }
    }

    /// A run for one block from another arena's supply. It stays that arena's.
    #[inline(never)]
    fn borrow_run(&self, home: ArenaId, request: Request) -> Option<Run> {
        let mut lenders = self
            .other_supplies(home)
            .map(|(supply, at)| (supply.longest_loan(), supply, at))
            .filter(|lender| lender.0 >= request.pages);
        // The tightest fit leaves long runs for long requests.
        core::iter::from_fn(|| lenders.by_ref().take(LENDERS_COMPARED).min_by_key(|lender| lender.0))
            .find_map(|(_, supply, at)| supply.lend(&at, request))
    }

    /// Pages for a large block. The caller holds no lock.
    #[inline]
    pub fn allocate_run(&self, arena: ArenaId, request: Request) -> Option<Run> {
        let (supply, setting) = self.supply(arena);
        if Supply::suits(request.pages, request.align) {
            return supply.allocate(&setting, request, 0, |_| self.borrow_run(arena, request));
        }
        if supply.pages() > Pages::ZERO {
            // Its runs may be all that keeps longer ones apart.
            supply.flush(&setting, Pages::MAX);
        }
        setting.fetch(request)
    }

    /// As [`PageHeap::resize`], but a run also grows into its supply.
    ///
    /// # Safety
    /// The span came from [`Self::allocate_run`], the caller alone uses it, gives up any tail, and holds no
    /// lock.
    pub unsafe fn resize_run(&self, span: SpanRef, pages: Pages, align: Pages) -> bool {
        let (supply, setting) = self.supply(span.arena());
        let lengthened =
            pages > span.pages() && span.origin() == Origin::Heap && supply.lengthen(&setting, span, pages);
        // SAFETY: as the caller promises.
        lengthened || unsafe { self.pages.resize(span, pages, align) }
    }

    /// # Safety
    /// The span is held, came from [`Self::allocate_run`], and nothing uses its pages. The caller holds no
    /// lock.
    #[inline]
    pub unsafe fn deallocate_run(&self, span: SpanRef) {
        // SAFETY: as the caller promises.
        unsafe {
            if Supply::suits(span.pages(), Pages::ONE) && span.origin() == Origin::Heap {
                self.deallocate_runs(span.arena(), SpanList::of(span));
            } else {
                self.pages.deallocate(span);
            }
        }
    }

    /// # Safety
    /// As for [`Supply::deallocate`].
    #[inline]
    unsafe fn deallocate_runs(&self, arena: ArenaId, spans: SpanList) {
        let (supply, setting) = self.supply(arena);
        // SAFETY: as the caller promises.
        unsafe { supply.deallocate(&setting, spans) }
    }

    /// Gives the pages of an arena's supply back to the page heap.
    pub fn recall_supply(&self, arena: ArenaId) {
        let (supply, setting) = self.supply(arena);
        supply.flush(&setting, Pages::MAX);
    }

    /// The same for as many supplies as the heap's bound needs. What they have declared may be far more than they
    /// hold, which makes the bound too low, so that is corrected first.
    pub fn recall_supplies(&self) {
        self.pages.note_use(Pages::within(self.supplied_bytes()));
        for arena in self.arena_ids().take_while(|_| self.pages.needs_supplies()) {
            self.recall_supply(arena);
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
        if may_wait(origin)
            && self.arena(origin).is_some_and(|arena| arena.transfer.put(self.os(), class, objects))
        {
            return;
        }
        prefetch::prefetch_ahead(class, objects);
        // SAFETY: as the caller promises.
        unsafe { self.put_in_spans(class, objects) };
    }

    /// Lets `revise` change what an arena's transfer caches and supply keep, and gives the rest back.
    /// Says how many bytes.
    fn trim(&self, id: ArenaId, must: bool, revise: impl Fn(&mut Demand, usize)) -> usize {
        let Some(arena) = self.arena(id) else { return 0 };
        // SAFETY: the cache held objects of that class, and no longer does.
        let trim =
            |class| arena.transfer.trim(class, &revise, |objects| unsafe { self.retire(class, objects) });
        let (supply, setting) = self.supply(id);
        SizeClass::all().map(trim).sum::<usize>() + supply.trim(&setting, must, &revise)
    }

    /// Ends a period of the rule in one arena, and gives back what went unused. Says how many bytes.
    pub fn age(&self, arena: ArenaId) -> usize {
        self.trim(arena, false, Demand::age)
    }

    /// Makes an arena keep nothing until demand comes back, and gives back what it has.
    pub fn keep_nothing(&self, arena: ArenaId) {
        self.trim(arena, false, |demand, _| demand.keep_nothing());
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

    /// The lock that keeps the set of locks from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.others.structure_lock()
    }

    /// Visits the other locks. No thread waits for one of them while it holds another.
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
    fn take<T>(
        &self,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
        mut receive: impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T> {
        let mut spans = 0;
        let taken = Batch::scoped(|batch| {
            self.arena(arena).inspect(|arena| arena.transfer.take(class, most, batch));
            let contents = if batch.is_empty() {
                self.take_from_lists(arena, class, most, batch, &mut spans)
            } else {
                Contents::Unknown
            };
            if batch.is_empty() { None } else { receive(batch, contents) }
        });
        taken.or_else(|| self.take_anew(arena, class, most, spans, &mut receive))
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

    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId) {
        self.leases.freeze(arena, cpu);
    }
}
