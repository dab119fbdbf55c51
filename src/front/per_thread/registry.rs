//! The ring of thread records, and the budget that they share.

use super::record::{Membership, Record};
use crate::front::tuning::{BUDGET_VICTIMS, SMALLEST_THREAD_BUDGET};
use crate::metadata::pool::Pool;
use crate::system::lock_order::rank;
use crate::system::thread::ThreadId;

/// `granted` is the sum of the budgets. It exceeds `total` only because every thread gets the smallest budget.
pub struct Registry {
    pub pool: Pool<Record>,
    /// Moves on at every use, so that stealing and reaping visit all threads in turn.
    cursor: Option<&'static Record>,
    /// The record that a visit comes to next.
    bookmark: Option<&'static Record>,
    count: usize,
    granted: usize,
    total: usize,
}

rank!(Registry, Threads);

impl Registry {
    pub const fn new(total: usize) -> Self {
        Self { pool: Pool::new(), cursor: None, bookmark: None, count: 0, granted: 0, total }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// The membership of a record that is in the ring.
    pub fn membership(&mut self, record: &'static Record) -> &mut Membership {
        // SAFETY: `&mut self` shows that the lock is held, and lets one such reference exist at a time.
        unsafe { &mut *record.membership.get() }.get_or_insert(Membership {
            previous: record,
            next: record,
            owner: None,
        })
    }

    /// Adds a record for the calling thread; `None` if the pool needs another block.
    pub fn add(&mut self, owner: ThreadId) -> Option<&'static Record> {
        let record = self.pool.insert(Record::new())?;
        self.cursor.get_or_insert(record);
        // Behind the bookmark, so that a visit under way still reaches every older record.
        let next = *self.bookmark.get_or_insert(record);
        let previous = core::mem::replace(&mut self.membership(next).previous, record);
        self.membership(previous).next = record;
        *self.membership(record) = Membership { previous, next, owner: Some(owner) };
        self.count += 1;
        self.set_budget(record, SMALLEST_THREAD_BUDGET);
        Some(record)
    }

    /// # Safety
    /// The record is in the ring, and neither its thread nor the kernel will use it again.
    pub unsafe fn remove(&mut self, record: &'static Record) {
        let &mut Membership { previous, next, .. } = self.membership(record);
        self.membership(previous).next = next;
        self.membership(next).previous = previous;
        self.count -= 1;
        for place in [&mut self.cursor, &mut self.bookmark] {
            if place.is_some_and(|place| core::ptr::eq(place, record)) {
                *place = (self.count > 0).then_some(next);
            }
        }
        self.set_budget(record, 0);
        // SAFETY: the record is this pool's, and nothing leads to it any more.
        unsafe { self.pool.remove(record) };
    }

    /// The next record in turn. As many calls as there are records visit each once.
    pub fn advance(&mut self) -> Option<&'static Record> {
        let record = self.cursor?;
        self.cursor = Some(self.membership(record).next);
        Some(record)
    }

    /// The next record of a visit. The place is kept while the lock is released.
    pub fn read_on(&mut self) -> Option<&'static Record> {
        let record = self.bookmark?;
        self.bookmark = Some(self.membership(record).next);
        Some(record)
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&mut Self, &'static Record)) {
        for _ in 0..self.count {
            if let Some(record) = self.advance() {
                visit(self, record);
            }
        }
    }

    pub fn set_budget(&mut self, record: &Record, bytes: usize) {
        self.granted = self.granted + bytes - record.budget.replace(bytes);
    }

    /// Raises a thread's budget by up to `wanted`, and says whether by all of it. The bytes come from the
    /// ungranted rest of the total. Failing that, another thread gives half of its unused budget, or half of
    /// what it has more than this one.
    pub fn raise_budget(&mut self, record: &Record, wanted: usize) -> bool {
        let mut found = wanted.min(self.total.saturating_sub(self.granted));
        for _ in 0..BUDGET_VICTIMS.min(self.count) {
            if found == 0
                && let Some(victim) = self.advance().filter(|&victim| !core::ptr::eq(victim, record))
            {
                let (theirs, ours) = (victim.budget.get(), record.budget.get());
                let unused = theirs.saturating_sub(victim.bytes().max(SMALLEST_THREAD_BUDGET)) / 2;
                found = wanted.min(unused.max(theirs.saturating_sub(ours) / 2));
                self.set_budget(victim, theirs - found);
            }
        }
        self.set_budget(record, record.budget.get() + found);
        found == wanted
    }

    /// Changes the total. If the threads have more, each starts again from the smallest budget.
    pub fn set_total(&mut self, total: usize) {
        self.total = total;
        if self.granted > total {
            self.for_each(|registry, record| registry.set_budget(record, SMALLEST_THREAD_BUDGET));
        }
    }
}
