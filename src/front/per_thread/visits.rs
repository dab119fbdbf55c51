//! Visiting every thread's cache: to suspend it, or to empty it from another thread.
//!
//! The registry's lock is let go after every few records, so that threads can start and end meanwhile.

use core::sync::atomic::Ordering;

use super::PerThreadCaches;
use super::record::Record;
use super::registry::Registry;
use crate::front::tuning::{RECORDS_PER_HOLD, RECORDS_REAPED_AT_ONCE, SMALLEST_THREAD_BUDGET};
use crate::middle::ObjectSource;
use crate::system::membarrier::fence_threads;
use crate::system::thread::ThreadId;

/// The records of one hold of the lock. No two are the same.
type Few = [Option<&'static Record>; RECORDS_PER_HOLD];

impl<S: ObjectSource> PerThreadCaches<S> {
    /// Shows `work` every record that is there throughout, a few at a time. The caller holds `visit`.
    fn visit_all(&self, mut work: impl FnMut(&mut Registry, &Few)) {
        let mut rest = self.registry.lock().count();
        while rest > 0 {
            let registry = &mut *self.registry.lock();
            let count = rest.min(registry.count());
            let mut few: Few = [None; RECORDS_PER_HOLD];
            few.iter_mut().take(count).for_each(|slot| *slot = registry.read_on());
            work(registry, &few);
            rest = rest.saturating_sub(RECORDS_PER_HOLD);
        }
    }

    /// Empties those of the records that are suspended, and says how many bytes. They stay suspended.
    /// Without the fence it can only cut their budgets, which they heed at their next free.
    fn empty_if_suspended(&self, registry: &mut Registry, few: &Few, own: Option<&Record>) -> usize {
        let mut taken = [false; RECORDS_PER_HOLD];
        few.iter().zip(&mut taken).for_each(|(record, taken)| *taken = record.is_some_and(Record::take));
        let is_gone = |registry: &mut Registry, record| registry.membership(record).owner.is_none();
        let is_own = |record: &Record| own.is_some_and(|own| core::ptr::eq(own, record));
        let (mut fenced, mut bytes) = (None, 0);
        let mut fence = || {
            *fenced.get_or_insert_with(|| {
                self.fences.fetch_add(1, Ordering::Relaxed);
                fence_threads()
            })
        };
        for record in few.iter().zip(&taken).filter_map(|(record, &taken)| record.filter(|_| taken)) {
            if record.bytes() > 0 && (is_own(record) || is_gone(registry, record) || fence()) {
                // SAFETY: the lock is held. The owner is the caller or is gone, or else the record was
                // taken before the fence.
                bytes += unsafe { record.borrow_lists(|lists| lists.empty(self.source)) }.unwrap_or(0);
            }
            record.suspend();
            registry.set_budget(record, SMALLEST_THREAD_BUDGET);
            if is_gone(registry, record) {
                // SAFETY: the owner is gone.
                unsafe { self.remove(registry, record) };
            }
        }
        bytes
    }

    /// Makes the next use of each cache miss, and interrupts no thread.
    pub fn suspend_all(&self) {
        if let Some(_visiting) = self.visit.try_lock() {
            self.visit_all(|_, few| few.iter().copied().flatten().for_each(Record::suspend));
        }
    }

    /// Empties the caches that have not been used since they were suspended, and says how many bytes.
    /// `own` is the calling thread's.
    pub fn empty_suspended(&self, own: Option<&Record>) -> usize {
        let Some(_visiting) = self.visit.try_lock() else { return 0 };
        let mut bytes = 0;
        self.visit_all(|registry, few| bytes += self.empty_if_suspended(registry, few, own));
        // Only a process with other threads has any to reap, and makes the system calls for that.
        if let Some(mut registry) = Some(self.registry.lock()).filter(|registry| registry.count() > 1) {
            self.reap(&mut registry, RECORDS_REAPED_AT_ONCE);
        }
        self.trim_records();
        bytes
    }

    /// The same for every cache that is not in use this instant.
    pub fn empty_all(&self, own: Option<&Record>) -> usize {
        let (_visiting, mut bytes) = (self.visit.lock(), 0);
        self.visit_all(|registry, few| {
            for record in few.iter().copied().flatten() {
                record.suspend();
                let owner = &mut registry.membership(record).owner;
                if !own.is_some_and(|own| core::ptr::eq(own, record))
                    && owner.is_some_and(ThreadId::has_ended)
                {
                    *owner = None;
                }
            }
            bytes += self.empty_if_suspended(registry, few, own);
        });
        self.trim_records();
        bytes
    }

    /// Releases the pages of records that are no longer there.
    fn trim_records(&self) {
        let mut next = self.registry.lock().pool.first_block();
        while let Some(idle) = next.map(|block| self.registry.lock().pool.take_idle(block)) {
            idle.release(self.source.os());
            next = self.registry.lock().pool.restore(idle);
        }
    }
}
