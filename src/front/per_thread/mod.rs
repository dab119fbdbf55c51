//! Per-thread caches, for where restartable sequences are missing.
//!
//! Each thread owns a `record` with a free list for each class (`lists`). The `registry` links the records
//! and divides one budget among them. Upkeep `visits` them all: it suspends each, and later empties those
//! that their owners have not reopened. A record whose thread ended without its exit hook is *reaped*.

mod lists;
pub mod record;
mod registry;
mod visits;

#[cfg(all(test, loom))]
mod orderings;
#[cfg(test)]
mod tests;

use core::sync::atomic::{AtomicU64, Ordering};

use self::lists::Lists;
use self::record::Record;
use self::registry::Registry;
use self::visits::Visit;
use super::tuning::{
    DEFAULT_THREADS_BUDGET, RECORDS_REAPED_AT_ONCE, REFILLS_PER_TIGHT_BUDGET, SMALLEST_THREAD_BUDGET,
};
use super::{Fetch, Spill, Taken, take_uncached};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pool::Block;
use crate::metadata::size_class::SizeClass;
use crate::middle::{Contents, ObjectSource};
use crate::system::lock::{Lock, RawLock};
use crate::system::message::corrupt;
use crate::system::relaxed::Relaxed;
use crate::system::thread::ThreadId;

impl Record {
    /// # Safety
    /// The caller is the record's owner.
    #[inline(always)]
    pub unsafe fn pop(&self, class: SizeClass) -> Option<Object> {
        // SAFETY: as the caller promises.
        unsafe { self.with_lists(|lists| lists.pop(class)) }?
    }

    /// Keeps an object if its list and the budget have room. A `WARY` push also misses if the object
    /// heads its list already.
    ///
    /// # Safety
    /// The caller is the record's owner, and gives up `object`, which is of this class.
    #[inline(always)]
    pub unsafe fn push<const WARY: bool>(&self, class: SizeClass, object: Object) -> bool {
        // SAFETY: as the caller promises.
        unsafe {
            self.with_lists(|lists| {
                let fits = lists.has_room(class)
                    && lists.bytes() <= self.budget.get()
                    && !(WARY && lists.has_on_top(class, object));
                if fits {
                    lists.push(class, object)
                } else {
                    crate::system::hint::cold_path()
                }
                fits
            })
            .unwrap_or(false)
        }
    }
}

/// The threads' records, over a source of objects.
pub struct PerThreadCaches<S: 'static> {
    source: &'static S,
    visit: Lock<Visit>,
    /// Written under that lock.
    has_unfinished_visit: Relaxed<bool>,
    registry: Lock<Registry>,
    fences: AtomicU64,
}

impl<S: ObjectSource> PerThreadCaches<S> {
    pub const fn new(source: &'static S) -> Self {
        let registry = Lock::new(Registry::new(DEFAULT_THREADS_BUDGET));
        Self {
            source,
            visit: Lock::new(Visit::NONE),
            has_unfinished_visit: Relaxed::new(false),
            registry,
            fences: AtomicU64::new(0),
        }
    }

    /// A record that the calling thread owns from now on.
    pub fn create(&self) -> Option<&'static Record> {
        let owner = ThreadId::current();
        let mut registry = self.registry.lock();
        self.reap(&mut registry, RECORDS_REAPED_AT_ONCE);
        if registry.pool.spare() == 0 {
            registry.pool.add(Block::map(self.source.os())?);
        }
        registry.add(owner)
    }

    /// Returns everything that an exiting thread holds.
    ///
    /// # Safety
    /// The caller is the record's owner and will not use it again. Its area is not registered.
    pub unsafe fn destroy(&self, record: &'static Record) {
        // SAFETY: as the caller promises. Emptying first keeps most of the work outside the lock.
        unsafe {
            self.empty_own(record);
            self.remove(&mut self.registry.lock(), record);
        }
    }

    /// # Safety
    /// The record is in the registry, and its owner is gone or is the caller, who is done with it.
    unsafe fn remove(&self, registry: &mut Registry, record: &'static Record) {
        // SAFETY: as the caller promises. Lists that a fork caught half changed are left alone.
        unsafe {
            record.with_taken_lists(|lists| lists.empty(self.source));
            registry.remove(record);
        }
    }

    /// Removes those of the next `count` records whose threads have ended.
    fn reap(&self, registry: &mut Registry, count: usize) {
        for _ in 0..count.min(registry.count()) {
            if let Some(record) = registry.advance()
                && registry.membership(record).owner.is_none_or(ThreadId::has_ended)
            {
                // SAFETY: the owner is gone.
                unsafe { self.remove(registry, record) };
            }
        }
    }

    /// Runs `work` on the lists, and first reopens them if they are suspended. `None` if a visitor has them.
    ///
    /// # Safety
    /// The caller is the record's owner.
    #[inline]
    unsafe fn with_reopened<T>(&self, record: &Record, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        let reopened = record.reopen();
        // SAFETY: as the caller promises.
        unsafe {
            record.with_lists(|lists| {
                if reopened {
                    lists.give_up_stale(self.source);
                    record.is_cramped.set(false);
                }
                work(lists)
            })
        }
    }

    /// Gets an object after a pop missed. `None` means that memory has run out.
    ///
    /// # Safety
    /// The caller is the record's owner.
    pub unsafe fn refill(
        &self,
        record: &Record,
        arena: ArenaId,
        class: SizeClass,
        fetch: Fetch,
    ) -> Option<Taken> {
        let most = match fetch {
            Fetch::One => 1,
            _ if record.is_cramped.get() => {
                class.objects_in(record.budget.get() / REFILLS_PER_TIGHT_BUDGET).max(1)
            }
            _ => class.batch(),
        };
        let refill = |lists: &mut Lists| match lists.pop(class) {
            Some(object) => Some((object, Contents::Unknown)),
            None => lists.refill(self.source, arena, class, most),
        };
        // SAFETY: as the caller promises.
        unsafe { self.with_reopened(record, refill) }
            .unwrap_or_else(|| take_uncached(self.source, arena, class))
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// The caller is the record's owner, and gives up `object`, which is of this class.
    pub unsafe fn overflow(
        &self,
        record: &Record,
        arena: ArenaId,
        class: SizeClass,
        object: Object,
        spill: Spill,
    ) {
        let keep = |lists: &mut Lists| {
            if lists.has_on_top(class, object) {
                corrupt("double free", object.addr().get());
            }
            if !lists.has_room(class) {
                lists.overflow(self.source, arena, class, spill);
            }
            // SAFETY: as the caller promises.
            unsafe { lists.push(class, object) };
            if lists.bytes() > record.budget.get() {
                self.fit_budget(record, lists, spill);
            }
        };
        // SAFETY: as the caller promises.
        unsafe { self.with_reopened(record, keep).unwrap_or_else(|| self.source.put(class, &[object])) }
    }

    /// Shrinks lists that are over their budget, and asks for more budget so that this happens less often.
    fn fit_budget(&self, record: &Record, lists: &mut Lists, spill: Spill) {
        if spill == Spill::ToSpans {
            lists.empty(self.source);
            return;
        }
        lists.collect(self.source);
        // The lock's holder may be emptying every cache. This thread does not wait, since it can ask again.
        if let Some(mut registry) = self.registry.try_lock() {
            let wanted = SMALLEST_THREAD_BUDGET.max(record.budget.get() / 2);
            record.is_cramped.set(!registry.raise_budget(record, wanted));
        }
        while lists.bytes() > record.budget.get() {
            lists.collect(self.source);
        }
    }

    /// Empties the calling thread's cache, and says how many bytes.
    ///
    /// # Safety
    /// The caller is the record's owner.
    pub unsafe fn empty_own(&self, record: &Record) -> usize {
        record.reopen();
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(|lists| lists.empty(self.source)) }.unwrap_or(0)
    }

    /// Empties those of the calling thread's lists that have not run empty since the last such call.
    ///
    /// # Safety
    /// The caller is the record's owner.
    pub unsafe fn shed_stale(&self, record: &Record) {
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(|lists| lists.give_up_stale(self.source)) };
    }

    /// In a forked child, notes that only the calling thread came along.
    pub fn adopt_after_fork(&self, survivor: Option<&Record>) {
        let caller = ThreadId::current();
        self.registry.lock().for_each(|registry, record| {
            let survived = survivor.is_some_and(|survivor| core::ptr::eq(survivor, record));
            registry.membership(record).owner = survived.then_some(caller);
        });
    }

    /// Sets the bytes that all threads share.
    pub fn set_total(&self, bytes: usize) {
        self.registry.lock().set_total(bytes);
    }

    pub fn usage(&self) -> ThreadUsage {
        let mut registry = self.registry.lock();
        let (threads, total_budget) = (registry.count(), registry.total());
        let mut usage =
            ThreadUsage { threads, bytes: 0, total_budget, metadata_bytes: registry.pool.bytes() };
        registry.for_each(|_, record| usage.bytes += record.bytes());
        usage
    }

    /// How often all threads have been fenced.
    pub fn fences(&self) -> u64 {
        self.fences.load(Ordering::Relaxed)
    }

    /// Visits the locks in the order in which they are taken.
    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        visit(self.visit.raw());
        visit(self.registry.raw());
    }
}

/// What the threads' caches hold together.
#[derive(Clone, Copy, Debug)]
pub struct ThreadUsage {
    pub threads: usize,
    pub bytes: usize,
    pub total_budget: usize,
    pub metadata_bytes: usize,
}
