//! Getting at the page heap's books, and ending an operation on them.
//!
//! No allocation or free waits long for a holder that is starved of CPU time. An allocation takes a
//! detour, and a free leaves its span in the *mailbox* for the next holder.

use core::sync::atomic::Ordering;

use super::books::{Arrival, Books, Limits};
use super::page_heap::{Obstacle, PageHeap};
use super::records::RECORDS_PER_OPERATION;
use super::retention::Totals;
use super::tuning::{SLIVERS_TO_MERGE, STARVED_AFTER, SURPLUS_TO_ACT_ON};
use crate::metadata::pages::Pages;
use crate::metadata::pool::Block;
use crate::metadata::span::SpanRef;
use crate::system::lock::Guard;
use crate::system::memory::Os;

impl<O: Os> PageHeap<O> {
    /// The books, however long that takes.
    #[inline]
    pub(super) fn lock(&self) -> Guard<'_, Books> {
        self.open_mail(self.books.0.lock())
    }

    #[inline]
    pub(super) fn lock_unless_starved(&self) -> Option<Guard<'_, Books>> {
        self.books.0.lock_unless_stalled(STARVED_AFTER).map(|books| self.open_mail(books))
    }

    #[inline]
    pub(super) fn open_mail<'a>(&self, mut books: Guard<'a, Books>) -> Guard<'a, Books> {
        if !self.mailbox.load(Ordering::Relaxed).is_null() {
            self.empty_mailbox(&mut books);
        }
        books
    }

    #[cold]
    fn empty_mailbox(&self, books: &mut Books) {
        // SAFETY: only `hand_in` stores here, and records are never unmapped.
        let mut next = unsafe { self.mailbox.swap(core::ptr::null_mut(), Ordering::Acquire).as_ref() };
        while let Some(span) = next {
            next = span.links[0].get();
            // SAFETY: as the caller of `hand_in` promised.
            unsafe { books.receive(span, Arrival::ALL[span.note() % Arrival::ALL.len()]) };
        }
        self.account(books);
    }

    /// Gives a span to the books, at once or by the mailbox. It releases nothing.
    ///
    /// # Safety
    /// As for [`Books::receive`].
    pub(super) unsafe fn hand_in(&self, span: SpanRef, arrival: Arrival) {
        if let Some(mut books) = self.lock_unless_starved() {
            // SAFETY: as the caller promises.
            unsafe { books.receive(span, arrival) };
            return self.account(&mut books);
        }
        span.set_note(arrival as usize);
        _ = self.mailbox.fetch_update(Ordering::Release, Ordering::Relaxed, |first| {
            // SAFETY: records are never unmapped.
            span.links[0].set(unsafe { first.as_ref() });
            Some(core::ptr::from_ref(span).cast_mut())
        });
    }

    /// The books, with enough spare records for one operation.
    #[inline]
    pub(super) fn lock_with_records(&self) -> Result<Guard<'_, Books>, Obstacle> {
        let mut books = self.lock_unless_starved().ok_or(Obstacle::Starved)?;
        while !books.has_records() {
            let lacks_spans = books.lacks_span_records();
            drop(books);
            let block = Block::map(&self.os).ok_or(Obstacle::NoRecords)?;
            books = self.lock();
            match books.policy.trackers().filter(|_| !lacks_spans) {
                Some(trackers) => trackers.add(block),
                None => books.records.pool.add(block),
            }
        }
        Ok(books)
    }

    /// The same for giving up address space, which is what makes room for more records.
    pub(super) fn lock_with_reserve(&self) -> Option<Guard<'_, Books>> {
        let reserve =
            || Some(self.lock()).filter(|books| books.records.pool.spare() >= RECORDS_PER_OPERATION);
        self.lock_with_records().ok().or_else(reserve)
    }

    #[inline]
    pub(super) fn elsewhere(&self) -> Pages {
        Pages(self.detoured.load(Ordering::Relaxed)) + self.hosted.get()
    }

    /// Whether the hard limit allows `more` pages to be in use.
    #[inline]
    pub(super) fn admits(&self, books: &Books, more: Pages) -> bool {
        let within = match self.host {
            None => books.in_use + self.elsewhere() + more <= books.limits.hard,
            Some(host) => host.backed() + more <= host.hard_limit.get(),
        };
        within || crate::system::local::local().beyond_hard_limit.get()
    }

    /// Whether the hard limit allows `more` pages to be in use now.
    pub fn hard_limit_admits(&self, more: Pages) -> bool {
        self.admits(&self.lock(), more)
    }

    /// A detour cannot check the hard limit, nor choose its address.
    pub(super) fn may_take_detours(&self) -> bool {
        self.hard_limit.get() == Limits::NONE && self.host.is_none()
    }

    /// Notes the new totals after any change.
    #[inline]
    pub(super) fn account(&self, books: &mut Books) {
        let free = books.free();
        books.retention.note_free(free);
        if self.backed.get() != books.in_use + free {
            self.backed.set(books.in_use + free);
            self.host.inspect(|host| host.hosted.set(books.in_use + free));
        }
        self.falling.set_if_changed(books.retention.is_falling());
        let gains_by_merging = books.policy.slivers() >= SLIVERS_TO_MERGE || free >= SURPLUS_TO_ACT_ON;
        self.gains_by_merging.set_if_changed(gains_by_merging);
    }

    /// Ends an operation that has `grown` the heap by so much, and releases any surplus.
    #[inline]
    pub(super) fn finish(&self, mut books: Guard<'_, Books>, grown: Pages) {
        let totals = Totals { in_use: books.in_use, free: books.free(), elsewhere: self.elsewhere(), grown };
        let limits = books.limits;
        let surplus = books.retention.surplus(totals, limits);
        self.account(&mut books);
        drop(books);
        if let Some((pages, urgency)) = surplus {
            self.release_surplus(pages, urgency);
        }
    }
}
