//! Per-thread caches, for where restartable sequences are missing.

mod lists;
pub mod record;
mod registry;

#[cfg(test)]
mod tests;

use self::lists::Lists;
use self::record::Record;
use self::registry::{FLOOR, Registry};
use super::Keep;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::pool::Block;
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::cpus::CpuId;
use crate::system::lock::{Lock, RawLock};
use crate::system::membarrier::fence_threads;
use crate::system::thread::ThreadId;

/// What all threads share, unless the program says otherwise.
pub const DEFAULT_TOTAL: usize = 32 << 20;
/// The records that each new thread checks for an owner that ended unnoticed. More than one, so
/// that such records go faster than they come.
const REAPED_PER_THREAD: usize = 2;

impl Record {
    /// # Safety
    /// The caller is the record's owner.
    #[inline(always)]
    pub unsafe fn pop(&self, class: SizeClass) -> Option<Object> {
        // SAFETY: as the caller promises.
        unsafe { self.with_lists(|lists| lists.pop(class)) }?
    }

    /// Keeps an object if its list and the budget have room.
    ///
    /// # Safety
    /// The caller is the record's owner, and gives up `object`, which is of this class.
    #[inline(always)]
    pub unsafe fn push(&self, class: SizeClass, object: Object) -> bool {
        // SAFETY: as the caller promises.
        unsafe {
            self.with_lists(|lists| {
                let fits = lists.has_room(class) && lists.bytes() <= self.budget.get();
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
    registry: Lock<Registry>,
}

impl<S: ObjectSource> PerThreadCaches<S> {
    pub const fn new(source: &'static S) -> Self {
        Self { source, registry: Lock::new(Registry::new(DEFAULT_TOTAL)) }
    }

    /// A record that the calling thread owns from now on.
    pub fn create(&self) -> Option<&'static Record> {
        let owner = ThreadId::current();
        let mut registry = self.registry.lock();
        self.reap(&mut registry, REAPED_PER_THREAD);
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
        // SAFETY: as the caller promises. Draining first keeps most of the work outside the lock.
        unsafe {
            self.drain_own(record);
            self.remove(&mut self.registry.lock(), record);
        }
    }

    /// # Safety
    /// The record is in the registry, and its owner is gone or is the caller, who is done with it.
    unsafe fn remove(&self, registry: &mut Registry, record: &'static Record) {
        // SAFETY: as the caller promises. Lists that a fork caught half changed are left alone.
        unsafe {
            record.borrow_lists(|lists| lists.drain(self.source, Keep::Nothing));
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

    /// Gets an object after a pop missed. `None` means that memory has run out.
    ///
    /// # Safety
    /// The caller is the record's owner.
    pub unsafe fn refill(&self, record: &Record, class: SizeClass) -> Option<Object> {
        let refill = |lists: &mut Lists| lists.pop(class).or_else(|| lists.refill(self.source, class));
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(refill) }.unwrap_or_else(|| {
            let mut batch = Batch::new();
            self.source.take(CpuId::current(), class, 1, &mut batch);
            batch.pop()
        })
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// The caller is the record's owner, and gives up `object`, which is of this class.
    pub unsafe fn overflow(&self, record: &Record, class: SizeClass, object: Object) {
        let keep = |lists: &mut Lists| {
            if !lists.has_room(class) {
                lists.overflow(self.source, class);
            }
            // SAFETY: as the caller promises.
            unsafe { lists.push(class, object) };
            if lists.bytes() > record.budget.get() {
                self.fit_budget(record, lists);
            }
        };
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(keep).unwrap_or_else(|| self.source.put(class, &[object])) }
    }

    /// Collects, and asks for more budget so that the next collection comes later.
    fn fit_budget(&self, record: &Record, lists: &mut Lists) {
        lists.collect(self.source);
        // Only tried: its holder may be draining every thread, and this one can ask again.
        if let Some(mut registry) = self.registry.try_lock() {
            registry.raise_budget(record, FLOOR.max(record.budget.get() / 2));
        }
        while lists.bytes() > record.budget.get() {
            lists.collect(self.source);
        }
    }

    /// Empties the calling thread's cache, and says how many bytes.
    ///
    /// # Safety
    /// The caller is the record's owner.
    pub unsafe fn drain_own(&self, record: &Record) -> usize {
        // SAFETY: as the caller promises.
        unsafe { record.with_lists(|lists| lists.drain(self.source, Keep::Nothing)) }.unwrap_or(0)
    }

    /// Empties the cache of every thread that is not using it this instant, and says how many bytes.
    /// Without the fence it can only cut their budgets, which they heed at their next free.
    pub fn drain_all(&self, keep: Keep) -> usize {
        let registry = &mut *self.registry.lock();
        self.reap(registry, usize::MAX);
        let mut held = 0;
        registry.for_each(|_, record| {
            held += record.bytes();
            record.set_claimed(true);
        });
        let (fenced, mut bytes) = (held > 0 && fence_threads(), 0);
        registry.for_each(|registry, record| {
            let in_use = record.bytes() > 0 && keep == Keep::WarmCapacity && fenced;
            if fenced && record.bytes() > 0 {
                // SAFETY: the lock is held, and the record was claimed before the fence.
                bytes += unsafe { record.borrow_lists(|lists| lists.drain(self.source, keep)) }.unwrap_or(0);
            }
            record.set_claimed(false);
            let budget = record.budget.get();
            registry.set_budget(record, FLOOR.max(if in_use { budget - budget / 4 } else { 0 }));
        });
        while let Some(idle) = registry.pool.take_idle() {
            idle.release(self.source.os());
            registry.pool.restore(idle);
        }
        bytes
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

    pub fn raw_lock(&self) -> &RawLock {
        self.registry.raw()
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
