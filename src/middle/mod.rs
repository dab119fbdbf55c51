//! The middle layer: the arenas, and which CPU holds each.
//!
//! [`Middle`] is the layer's face. Each arena has its own share of the parts, and each part uses only those
//! below it:
//!
//! | part | job |
//! |---|---|
//! | `leases` | which CPU holds which arena |
//! | `transfer` | passes batches of objects from one cache to another, without touching their spans |
//! | `stranded` | lends, purges or helps to vacate the holes that live objects leave in spans |
//! | `central` | the central free lists, which take objects out of spans and put them back |
//! | `supplies` | caches runs of pages, for spans and large blocks |
//! | `page_source` | the trait through which all of these reach the page heap |
//!
//! Objects go back to the arena that cut their span, so that neighbours in memory stay with one CPU.

mod arenas;
mod central;
mod hollows;
pub mod leases;
mod object_source;
mod page_source;
mod prefetch;
mod span_set;
mod stranded;
mod supplies;
mod transfer;
mod tuning;
pub mod usage;

#[cfg(test)]
mod tests;

use core::cell::Cell;
use core::time::Duration;

use self::arenas::Arenas;
use self::central::{CentralLists, Offers};
use self::leases::{Lease, Leases};
pub use self::object_source::{Contents, ObjectSource};
use self::span_set::{IfHeld, Pending, SetId, span_of};
use self::stranded::{Lending, Purger, Relocation, Review};
use self::supplies::{Supplies, Supply};
use crate::back::keeper::Urgency;
use crate::back::page_heap::PageHeap;
use crate::back::request::{Request, Run};
use crate::back::tuning::IN_USE_PER_SCATTERED_FREE;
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
use crate::system::message::corrupt;
use crate::system::relaxed::Relaxed;

/// The arenas, over a page heap.
pub struct Middle<O: 'static> {
    pub leases: Leases,
    arenas: Arenas<PageHeap<O>>,
    offers: Offers,
    /// What the last review of the hollows found.
    keeps_hollows: Relaxed<bool>,
    has_due_hollows: Relaxed<bool>,
}

impl<O: Os> Middle<O> {
    /// `first_id` is [`ArenaId::FIRST`], unless nothing will be leased.
    pub const fn new(pages: &'static PageHeap<O>, first_id: ArenaId) -> Self {
        Self {
            leases: Leases::new(),
            arenas: Arenas::new(pages, first_id),
            // SAFETY: these are numbers.
            offers: unsafe { core::mem::zeroed() },
            keeps_hollows: Relaxed::new(false),
            has_due_hollows: Relaxed::new(false),
        }
    }

    #[inline]
    fn supply(&self, arena: ArenaId) -> Supply<'_, PageHeap<O>> {
        Supplies(&self.arenas).of(arena)
    }

    #[inline]
    fn central(&self) -> CentralLists<'_, PageHeap<O>> {
        CentralLists { arenas: &self.arenas, offers: &self.offers }
    }

    #[inline]
    fn lending(&self) -> Lending<'_, PageHeap<O>> {
        Lending { central: self.central() }
    }

    /// The arenas that exist, leased or not.
    pub fn arena_ids(&self) -> impl Iterator<Item = ArenaId> {
        self.arenas.iter().map(|(id, _)| id)
    }

    /// An arena for a thread on `cpu`, whose `last` lease this brings up to date.
    #[inline]
    pub fn lease(&self, cpu: CpuId, last: &Cell<LastLease>) -> Lease {
        self.leases.lease(self.os(), cpu, last, |arena| self.arenas.create(arena))
    }

    // Large blocks.

    /// Pages for a large block. The caller holds no lock.
    #[inline]
    pub fn allocate_run(&self, arena: ArenaId, request: Request) -> Option<Run> {
        let supply = self.supply(arena);
        if supply.suits(request.pages, request.align) && !self.arenas.pages.maps_apart(request.pages) {
            return Supplies(&self.arenas).allocate(arena, request, 0, true);
        }
        let run = self.arenas.pages.allocate(request)?;
        run.span.set_arena(arena);
        Some(run)
    }

    /// As [`PageHeap::resize`], but a run also grows into its supply.
    ///
    /// # Safety
    /// The span came from [`Self::allocate_run`]. The caller alone uses it, gives up any tail, and holds no lock.
    pub unsafe fn resize_run(&self, span: SpanRef, pages: Pages, align: Pages) -> bool {
        let may_lengthen =
            pages > span.pages() && span.origin() == Origin::Heap && !self.arenas.pages.maps_apart(pages);
        let is_lengthened = may_lengthen && self.supply(span.arena()).lengthen(span, pages);
        // SAFETY: as the caller promises.
        is_lengthened || unsafe { self.arenas.pages.resize(span, pages, align) }
    }

    /// # Safety
    /// The span is held and came from [`Self::allocate_run`]. Nothing uses its pages. The caller holds no lock.
    #[inline]
    pub unsafe fn deallocate_run(&self, span: SpanRef) {
        let supply = self.supply(span.arena());
        // SAFETY: as the caller promises.
        unsafe {
            if supply.suits(span.pages(), Pages::ONE) && span.origin() == Origin::Heap {
                supply.deallocate(SpanList::of(span));
            } else {
                self.arenas.pages.deallocate(span);
            }
        }
    }

    // Small objects.

    /// As [`ObjectSource::take`] when the lists have nothing, and the home list has so many `spans`. It tries its
    /// arena's holes if that has mixed spans, then backed pages, any arena's holes, new pages, and any list.
    #[inline(never)]
    fn take_anew<T>(
        &self,
        (home, spans): (ArenaId, usize),
        class: SizeClass,
        most: usize,
        receive: &mut impl FnMut(&mut Batch, Contents) -> Option<T>,
    ) -> Option<T> {
        let (central, lending) = (self.central(), self.lending());
        // The span is found first, so that the batch is not on the stack while the page heap runs.
        let mut take = |span: Option<SpanRef>, otherwise: &dyn Fn(&mut Batch) -> Option<Contents>| {
            Batch::scoped(|batch| {
                let contents = if let Some(span) = span {
                    central.take_from_new(span, most, batch)
                } else {
                    otherwise(batch)
                }?;
                batch.reverse();
                receive(batch, contents)
            })
        };
        if class.is_lent() && self.arenas.has_surplus() {
            if self.arenas.get_or_first(home).1.surpluses.has_mixed()
                && let Some(taken) = take(None, &|batch| lending.borrow_in(home, class, most, batch))
            {
                return Some(taken);
            }
            let backed = central.new_span(home, class, spans, false);
            if let Some(taken) = take(backed, &|batch| lending.borrow(home, class, most, batch)) {
                return Some(taken);
            }
        }
        take(central.new_span(home, class, spans, true), &|batch| central.take_from_any(class, most, batch))
    }

    /// Takes back a batch, into the transfer cache of the arena that it came from if `may_wait` there.
    ///
    /// # Safety
    /// As for [`ObjectSource::put`].
    #[inline]
    unsafe fn put_batch(&self, class: SizeClass, objects: &[Object], may_wait: impl FnOnce(ArenaId) -> bool) {
        let Some(&last) = objects.last() else { return };
        // Most batches come from one arena. Strays find their own when they leave the transfer cache.
        let (origin, arena) = self.arenas.get_or_first(span_of(self.arenas.pages.map(), last).arena());
        if !(may_wait(origin) && arena.transfer.put(self.os(), class, objects)) {
            // SAFETY: as the caller promises.
            unsafe { self.put_in_spans(class, objects) };
        }
    }

    /// Puts at most a full [`Batch`] of objects back in their spans, and locks each set once.
    ///
    /// # Safety
    /// As for [`ObjectSource::put`].
    unsafe fn put_in_spans(&self, class: SizeClass, objects: &[Object]) {
        let map = self.arenas.pages.map();
        prefetch::before_return(map, class, objects);
        let mut pending = Pending::all_of(map, class, objects);
        while let Some(first) = pending.first() {
            // An object that is out keeps its span in its arena, and a mixed span mixed, so this needs no lock.
            let span = span_of(map, first);
            let (arena, is_mixed) = (span.arena(), span.is_mixed_in(span.arena()));
            // SAFETY: as the caller promises.
            unsafe {
                if is_mixed {
                    self.lending()
                        .with(arena, IfHeld::Wait, |set| pending.put_into(set, arena, SetId::Mixed));
                } else {
                    let id = SetId::List(class);
                    self.central().with(arena, class, IfHeld::Wait, |set| pending.put_into(set, arena, id));
                }
            }
            // The only good reason for the object to be left is that its span has just been mixed.
            if pending.first() == Some(first) && (is_mixed || !span.is_mixed_in(arena)) {
                corrupt("a block was freed twice or with the wrong size", first.addr().get());
            }
        }
    }

    /// Whether an object of `class` starts at `address`, and would be better placed elsewhere. Any address will do.
    pub fn should_move(&self, address: usize, class: SizeClass) -> bool {
        Relocation { lending: self.lending(), address, class }.is_advised()
    }

    /// Takes the object that should replace the one at `address`, if [that should move](Self::should_move).
    pub fn take_successor(&self, address: usize, class: SizeClass) -> Option<Object> {
        Relocation { lending: self.lending(), address, class }.take_successor()
    }

    // Upkeep. These methods say how many bytes they gave back, and their callers hold no lock of this layer.

    /// Gives the pages of an arena's supply back to the page heap.
    pub fn recall_supply(&self, arena: ArenaId) {
        self.supply(arena).recall();
    }

    /// The same for as many supplies as the heap's bound needs.
    pub fn recall_supplies(&self) {
        // The supplies may hold far less than they have declared, which makes the bound too low.
        self.arenas.pages.note_use(Pages::within(self.supplied_bytes()));
        for arena in self.arena_ids().take_while(|_| self.arenas.pages.needs_supplies()) {
            self.recall_supply(arena);
        }
    }

    /// Lets `revise` change what an arena's transfer caches keep, and gives the rest back.
    fn trim_transfer_caches(&self, id: ArenaId, revise: impl Fn(&mut Demand, usize)) -> usize {
        let Some(arena) = self.arenas.get(id) else { return 0 };
        // SAFETY: the cache held objects of that class, and no longer does.
        let trim = |class| arena.transfer.trim(class, &revise, |gone| unsafe { self.retire(class, gone) });
        SizeClass::all().map(trim).sum()
    }

    /// The same for its supply too.
    fn trim(&self, id: ArenaId, if_held: IfHeld, revise: impl Fn(&mut Demand, usize)) -> usize {
        let trim = |_| self.trim_transfer_caches(id, &revise) + self.supply(id).trim(if_held, &revise);
        self.arenas.get(id).map_or(0, trim)
    }

    /// Ends a period in one arena, and gives back what went unused.
    pub fn age(&self, arena: ArenaId) -> usize {
        self.trim(arena, IfHeld::Skip, Demand::age)
    }

    /// Makes an arena keep nothing until demand comes back, and gives back what it has.
    pub fn keep_nothing(&self, arena: ArenaId) {
        self.trim(arena, IfHeld::Skip, |demand, _| demand.keep_nothing());
    }

    /// Empties an arena's transfer caches and supply, and has its lists offer every free object.
    pub fn empty(&self, arena: ArenaId) -> usize {
        for class in SizeClass::all() {
            self.central().with(arena, class, IfHeld::Skip, |list| list.is_idle = true);
        }
        self.trim(arena, IfHeld::Wait, |demand, _| *demand = Demand::NONE)
    }

    /// The same for every arena, twice: one arena's objects may empty spans of an arena that came before.
    pub fn empty_all(&self) -> usize {
        (0..2).flat_map(|_| self.arena_ids()).map(|arena| self.empty(arena)).sum()
    }

    pub fn begin_round(&self) -> usize {
        self.leases.begin_round(self.os());
        self.arena_ids().map(|arena| self.age(arena)).sum()
    }

    /// Ends the leases of the arenas that have not been used in this round, and empties them.
    pub fn retire_idle(&self) -> usize {
        self.arena_ids().filter(|&arena| self.leases.end_if_idle(arena)).map(|arena| self.empty(arena)).sum()
    }

    /// Ends a round, and decides which hollows are due. Purging breaks huge pages, so routinely it waits until
    /// they exceed a sixteenth of the pages in use.
    pub fn review_hollows(&self, urgency: Urgency) {
        let (pages, is_pressed) = (self.arenas.pages, urgency == Urgency::Pressing);
        let (period, spares) = pages.with_keeper(|keeper| (keeper.period(), keeper.spares_huge_pages));
        let enough = match urgency {
            Urgency::Routine if pages.has_reserve() => usize::MAX,
            Urgency::Routine => pages.in_use().bytes() / IN_USE_PER_SCATTERED_FREE,
            Urgency::Pressing => 0,
        };
        let Review { backed, due } = Purger(self.lending()).review(period, is_pressed, spares && !is_pressed);
        self.keeps_hollows.set_if_changed(backed > enough);
        self.has_due_hollows.set_if_changed(due > enough);
    }

    /// Whether [`Self::purge_due`] had anything to do a moment ago.
    #[inline]
    pub fn has_due_hollows(&self) -> bool {
        self.has_due_hollows.get()
    }

    /// Whether there are hollows that later rounds will release, unless demand comes back.
    pub fn keeps_hollows(&self) -> bool {
        self.keeps_hollows.get()
    }

    /// Releases the hollows that are due, for about `time`. The caller holds no lock at all.
    pub fn purge_due(&self, time: Duration) -> usize {
        // First, so that other threads do not join in.
        self.has_due_hollows.set(false);
        let mut released = 0;
        if !Purger(self.lending()).purge_due(self.os().now().saturating_add(time), &mut released) {
            self.has_due_hollows.set(true);
        }
        released
    }

    /// Releases every hollow. The caller holds no lock at all.
    pub fn purge_all(&self) -> usize {
        Purger(self.lending()).purge_all()
    }

    // Statistics and `fork`.

    /// The free pages in all supplies.
    pub fn supplied_bytes(&self) -> usize {
        self.arenas.iter().map(|(_, arena)| arena.supply.pages().bytes()).sum()
    }

    pub fn metadata_bytes(&self) -> usize {
        self.arenas.iter().map(|(_, arena)| size_of_val(arena) + arena.transfer.array_bytes()).sum()
    }

    /// The lock that keeps the set of locks from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.arenas.others.structure_lock()
    }

    /// Visits the other locks. No thread waits for one of them while it holds another.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        visit(self.leases.raw_lock());
        self.arenas.for_each_lock(visit);
    }
}

impl<O: Os> ObjectSource for Middle<O> {
    type Os = O;

    fn os(&self) -> &O {
        self.arenas.pages.os()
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
            self.arenas.get(arena)?.transfer.take(class, most, batch);
            let mut contents = Contents::Unknown;
            if batch.is_empty() {
                contents = self.central().take(arena, class, most, batch, &mut spans)?;
                // A batch is used from its end, and ascending addresses suit the processor's prefetcher.
                batch.reverse();
            }
            receive(batch, contents)
        });
        taken.or_else(|| self.take_anew((arena, spans), class, most, &mut receive))
    }

    #[inline]
    unsafe fn put(&self, class: SizeClass, objects: &[Object]) {
        // SAFETY: as the caller promises.
        unsafe { self.put_batch(class, objects, |_| true) }
    }

    #[inline]
    unsafe fn put_from_slab(&self, arena: ArenaId, class: SizeClass, objects: &[Object]) {
        // The slab keeps what its own CPU comes back for. Its other short objects go to spans, which sort them.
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

    #[cold]
    #[inline(never)]
    fn note_large_drop(&self, arena: ArenaId) {
        self.trim_transfer_caches(arena, |demand, _| demand.keep_nothing());
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.arenas.pages.backed().bytes()
    }

    fn freeze_lease(&self, arena: ArenaId, cpu: CpuId) {
        self.leases.freeze(arena, cpu);
    }
}
