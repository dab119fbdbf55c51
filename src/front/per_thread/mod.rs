//! Per-thread caches, for where restartable sequences are missing.

mod lists;
pub mod record;
mod registry;
mod visits;

#[cfg(test)]
mod tests;

use core::sync::atomic::{AtomicU64, Ordering};

use self::lists::Lists;
use self::record::Record;
use self::registry::Registry;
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
    /// Held by whoever visits all records, which lets go of the registry now and then.
    visit: Lock<()>,
    registry: Lock<Registry>,
    fences: AtomicU64,
}

impl<S: ObjectSource> PerThreadCaches<S> {
    pub const fn new(source: &'static S) -> Self {
        let registry = Lock::new(Registry::new(DEFAULT_THREADS_BUDGET));
        Self { source, visit: Lock::new(()), registry, fences: AtomicU64::new(0) }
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
            record.borrow_lists(|lists| lists.empty(self.source));
            registry.remove(record);
        }
    }

    /// Removes those of the next `count` records whose threads ended without saying so.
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

    /// Runs `work` on the lists, which it first renews if they are suspended. `None` if they are taken.
    ///
    /// # Safety
    /// The caller is the record's owner.
    #[inline]
    unsafe fn with_renewed<T>(&self, record: &Record, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        let renewed = record.renew();
        // SAFETY: as the caller promises.
        unsafe {
            record.with_lists(|lists| {
                if renewed {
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
        unsafe { self.with_renewed(record, refill) }
            .unwrap_or_else(|| take_uncached(self.source, arena, class))
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// The caller is the record's owner, and gives up `object`, which is of this class.
    pub unsafe fn overflow(&self, record: &Record, class: SizeClass, object: Object, spill: Spill) {
        let keep = |lists: &mut Lists| {
            if lists.has_on_top(class, object) {
                corrupt("double free", object.addr().get());
            }
            if !lists.has_room(class) {
                lists.overflow(self.source, class, spill);
            }
            // SAFETY: as the caller promises.
            unsafe { lists.push(class, object) };
            if lists.bytes() > record.budget.get() {
                self.fit_budget(record, lists, spill);
            }
        };
        // SAFETY: as the caller promises.
        unsafe { self.with_renewed(record, keep).unwrap_or_else(|| self.source.put(class, &[object])) }
    }

    /// Collects, and asks for more budget so that the next collection comes later.
    fn fit_budget(&self, record: &Record, lists: &mut Lists, spill: Spill) {
        if spill == Spill::ToSpans {
            lists.empty(self.source);
            return;
        }
        lists.collect(self.source);
        // Only tried: its holder may be emptying every thread, and this one can ask again.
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
        record.renew();
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(|lists| lists.empty(self.source)) }.unwrap_or(0)
    }

    /// Gives up what the calling thread's cache has not needed since it last did so.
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
