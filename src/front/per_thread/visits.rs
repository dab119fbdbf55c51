//! Visiting every thread's cache: to suspend it, or to empty it from another thread.
//!
//! A visit releases the registry's lock after every few records, so that threads can start and end
//! meanwhile. Upkeep's visits also stop after [`VISIT_PER_CALL`], and later calls resume them, so that no
//! allocation pays for thousands of threads.

use core::sync::atomic::Ordering;
use core::time::Duration;

use super::PerThreadCaches;
use super::record::Record;
use super::registry::Registry;
use crate::front::tuning::{
    RECORDS_PER_HOLD, RECORDS_REAPED_AT_ONCE, SMALLEST_THREAD_BUDGET, VISIT_PER_CALL,
};
use crate::middle::ObjectSource;
use crate::system::clock::now;
use crate::system::lock_order::rank;
use crate::system::membarrier::fence_threads;

/// The records that are handled under one taking of the lock. No two are the same.
type Few = [Option<&'static Record>; RECORDS_PER_HOLD];

/// What a visit does to each cache.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Task {
    Suspend,
    EmptyIfSuspended,
    Empty,
}

/// The latest visit. It reaches every record that is there from its start to its end.
pub struct Visit {
    task: Task,
    records_left: usize,
}

rank!(Visit, Visit);

impl Visit {
    pub const NONE: Self = Self { task: Task::Suspend, records_left: 0 };
}

impl<S: ObjectSource> PerThreadCaches<S> {
    /// Starts a visit in place of any unfinished one, from the record that that one had reached.
    fn begin(&self, visit: &mut Visit, task: Task, own: Option<&Record>, time_limit: Duration) -> usize {
        *visit = Visit { task, records_left: self.registry.lock().count() };
        self.carry_on(visit, own, time_limit)
    }

    /// Goes on until the visit ends or the time is up, and says how many bytes it took from caches.
    fn carry_on(&self, visit: &mut Visit, own: Option<&Record>, time_limit: Duration) -> usize {
        let (began, mut bytes) = (now(), 0);
        while visit.records_left > 0 {
            bytes += self.visit_few(visit, own);
            if now().saturating_sub(began) >= time_limit {
                break;
            }
        }
        if visit.records_left == 0 && core::mem::replace(&mut visit.task, Task::Suspend) != Task::Suspend {
            self.tidy_records();
        }
        self.has_unfinished_visit.set(visit.records_left > 0);
        bytes
    }

    #[inline(never)]
    fn visit_few(&self, visit: &mut Visit, own: Option<&Record>) -> usize {
        let registry = &mut *self.registry.lock();
        let count = visit.records_left.min(registry.count());
        visit.records_left = visit.records_left.saturating_sub(RECORDS_PER_HOLD);
        let mut few: Few = [None; RECORDS_PER_HOLD];
        few.iter_mut().take(count).for_each(|slot| *slot = registry.read_on());
        for record in few.iter().flatten().copied() {
            if visit.task != Task::EmptyIfSuspended {
                record.suspend();
            }
            if visit.task == Task::Empty && !own.is_some_and(|own| core::ptr::eq(own, record)) {
                registry.membership(record).owner.take_if(|owner| owner.has_ended());
            }
        }
        if visit.task == Task::Suspend { 0 } else { self.empty_if_suspended(registry, &few, own) }
    }

    /// Empties those of the records that are suspended, and says how many bytes. They stay suspended.
    /// Where the kernel has no fence, it only cuts their budgets, and each thread shrinks its own at its next free.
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
                bytes += unsafe { record.with_taken_lists(|lists| lists.empty(self.source)) }.unwrap_or(0);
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

    /// Starts a visit that makes the next use of each cache miss. It interrupts no thread.
    pub fn suspend_all(&self) {
        if let Some(mut visit) = self.visit.try_lock() {
            self.begin(&mut visit, Task::Suspend, None, VISIT_PER_CALL);
        }
    }

    /// Starts a visit that empties the caches that have not been used since they were suspended. Says how many
    /// bytes so far. `own` is the calling thread's record, here and below.
    pub fn empty_suspended(&self, own: Option<&Record>) -> usize {
        let visit = self.visit.try_lock();
        visit.map_or(0, |mut visit| self.begin(&mut visit, Task::EmptyIfSuspended, own, VISIT_PER_CALL))
    }

    /// Whether one of those visits was unfinished a moment ago.
    #[inline(always)]
    pub fn has_unfinished_visit(&self) -> bool {
        self.has_unfinished_visit.get()
    }

    /// Takes that visit one call's worth further, or `to_the_end`.
    pub fn resume_visit(&self, own: Option<&Record>, to_the_end: bool) {
        if let Some(mut visit) = self.visit.try_lock() {
            self.carry_on(&mut visit, own, if to_the_end { Duration::MAX } else { VISIT_PER_CALL });
        }
    }

    /// Empties every cache that is not in use this instant, however long that takes. Says how many bytes.
    pub fn empty_all(&self, own: Option<&Record>) -> usize {
        self.begin(&mut self.visit.lock(), Task::Empty, own, Duration::MAX)
    }

    /// Reaps a few records, and releases the pages of those that are no longer there.
    #[inline(never)]
    fn tidy_records(&self) {
        // A process with one thread has none to reap, and makes no system call for that.
        if let Some(mut registry) = Some(self.registry.lock()).filter(|registry| registry.count() > 1) {
            self.reap(&mut registry, RECORDS_REAPED_AT_ONCE);
        }
        let mut next = self.registry.lock().pool.first_block();
        while let Some(idle) = next.map(|block| self.registry.lock().pool.take_idle(self.source.os(), block))
        {
            idle.release(self.source.os());
            next = self.registry.lock().pool.restore(idle);
        }
    }
}
