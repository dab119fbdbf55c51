//! Giving free pages back to the kernel.

use super::books::{Arrival, Books};
use super::page_heap::PageHeap;
use super::retention::Urgency;
use super::runs::{Grain, RunAllocator};
use super::tuning::{IN_USE_PER_SCATTERED_FREE, LONGEST_RELEASE};
use crate::metadata::page_map::PAGES_PER_MAP_PAGE;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span_list::SpanList;
use crate::system::lock::Guard;
use crate::system::memory::Os;

/// What one step of releasing came to.
struct Step {
    pages: Pages,
    /// Whether the kernel agreed.
    released: bool,
}

impl<O: Os> PageHeap<O> {
    /// Releases what an operation left over. If another thread is releasing, only the hard limit is
    /// worth waiting for.
    #[cold]
    pub(super) fn release_surplus(&self, pages: Pages, urgency: Urgency) {
        let must = urgency == Urgency::Pressing && !self.may_take_detours();
        let refused = if must { Some(self.refused.lock()) } else { self.refused.try_lock() };
        if let Some(mut refused) = refused {
            self.release_some(&mut refused, pages, urgency);
        }
    }

    /// Releases the pages that have lain free since the last call, as far as the rule allows. `periods`
    /// of the rule have ended since, and `untouched` pages count as backed although they are not.
    pub fn tick(&self, periods: usize, untouched: Pages) {
        let Some(mut books) = self.lock_unless_starved() else { return };
        let (in_use, free) = (books.in_use, books.free());
        if periods > 0 {
            books.retention.age(periods, free);
        }
        books.retention.untouched = untouched;
        let unneeded = books.retention.tick(in_use, free);
        self.account(&mut books);
        drop(books);
        if unneeded > Pages::ZERO {
            self.release_surplus(unneeded, Urgency::Routine);
        }
        if let Some(books) = self.lock_unless_starved() {
            self.finish(books, Pages::ZERO);
        }
    }

    /// Notes how many pages count as backed although they are not.
    pub fn set_untouched(&self, pages: Pages) {
        if let Some(mut books) = self.lock_unless_starved() {
            books.retention.untouched = pages;
        }
    }

    /// Releases every free page, forgets what demand has taught, and says how many pages.
    pub fn release_all(&self) -> Pages {
        let released = self.release(Pages::MAX, Urgency::Pressing);
        self.lock().retention.forget();
        released
    }

    /// Releases up to `most` free pages, and says how many.
    pub fn release(&self, most: Pages, urgency: Urgency) -> Pages {
        self.release_some(&mut self.refused.lock(), most, urgency)
    }

    /// Kept mappings go first, then whole huge pages, then the rest.
    fn release_some(&self, refused: &mut SpanList, most: Pages, urgency: Urgency) -> Pages {
        let (mut rest, mut released) = (most.min(self.backed()), Pages::ZERO);
        let mut advice_works = None;
        for grain in [Grain::Huge, Grain::Any] {
            while rest > Pages::ZERO
                && let Ok(mut books) = self.lock_with_records()
            {
                let mut most = rest.min(LONGEST_RELEASE);
                if grain == Grain::Any && urgency == Urgency::Routine {
                    most = most.min(books.free().saturating_sub(books.in_use / IN_USE_PER_SCATTERED_FREE));
                    if most == Pages::ZERO {
                        let left = rest.min(books.free());
                        books.retention.note_scattered(left + Pages::HUGE);
                    }
                }
                let Some(step) = self.release_step(books, refused, most, grain, &mut advice_works) else {
                    break;
                };
                rest = rest.saturating_sub(step.pages);
                released += if step.released { step.pages } else { Pages::ZERO };
            }
        }
        // SAFETY: the spans were withheld, and may still be backed.
        unsafe { self.hand_in_all(refused, Arrival::Refused) };
        released
    }

    /// Releases each free run whole, which splits none and so can draw on the reserve of records.
    pub(super) fn release_whole_runs(&self) {
        let (refused, mut advice_works) = (&mut *self.refused.lock(), None);
        // Bounded, since other threads may go on freeing.
        let mut rest = self.backed();
        while rest > Pages::ZERO
            && let Some(books) = self.lock_with_reserve()
            && let Some(step) = self.release_step(books, refused, Pages::MAX, Grain::Any, &mut advice_works)
        {
            rest = rest.saturating_sub(step.pages);
        }
        // SAFETY: the spans were withheld, and may still be backed.
        unsafe { self.hand_in_all(refused, Arrival::Refused) };
    }

    /// Tries to release one run of about `most` pages. `None` if there is none.
    fn release_step(
        &self,
        mut guard: Guard<'_, Books>,
        refused: &mut SpanList,
        most: Pages,
        grain: Grain,
        advice_works: &mut Option<bool>,
    ) -> Option<Step> {
        let books = &mut *guard;
        if most == Pages::ZERO {
            return None;
        }
        if let Some(range) = books.kept_mappings.give_up(&mut books.records, most) {
            books.mapped -= range.pages;
            books.retention.note_returned(range.pages);
            self.account(books);
            drop(guard);
            // SAFETY: the pages have left the books, and nothing uses them.
            unsafe { self.discard(range) };
            return Some(Step { pages: range.pages, released: true });
        }
        let span = books.policy.take_resident(&mut books.records, most, grain)?;
        let range = span.range();
        books.retention.note_returned(range.pages);
        drop(guard);
        // SAFETY: the pages are free, and withheld from the policy.
        unsafe {
            let released =
                *advice_works.get_or_insert_with(|| self.os.heeds_releases()) && self.release_range(range);
            if released {
                self.hand_in(span, Arrival::Returned)
            } else {
                refused.push(span)
            }
            Some(Step { pages: range.pages, released })
        }
    }

    /// # Safety
    /// The pages are the heap's, and nothing uses them.
    unsafe fn release_range(&self, range: PageRange) -> bool {
        self.density.judge_within(&self.os, range.addresses());
        if self.huge_faults.asked.get() {
            // The kernel frees no part of a huge page, nor stops charging for it, until it is split.
            for part in [range.head(), range.tail()].into_iter().filter(|part| part.pages > Pages::ZERO) {
                self.huge_faults.asking.set(false);
                self.os.split_huge(part.start.address(), part.pages.bytes());
            }
        }
        // SAFETY: as the caller promises.
        unsafe { self.os.release(range.start.address(), range.pages.bytes()) }
    }

    /// # Safety
    /// As for [`Self::hand_in`], for each span.
    pub(super) unsafe fn hand_in_all(&self, spans: &mut SpanList, arrival: Arrival) {
        while let Some(span) = spans.pop() {
            // SAFETY: as the caller promises.
            unsafe { self.hand_in(span, arrival) };
        }
    }

    /// Says whether a thread calls [`Self::tick`] on time, so that frees need not release.
    pub fn set_timed(&self, timed: bool) {
        self.lock().retention.timed = timed;
    }

    /// Says whether free pages are kept for a program that comes back for them.
    pub fn set_learning(&self, learns: bool) {
        self.lock().retention.learns = learns;
    }

    /// Whether it keeps pages that later ticks will release, unless demand comes back.
    pub fn keeps_pages(&self) -> bool {
        let books = self.lock();
        books.retention.kept(books.in_use).min(books.free()) > Pages::ZERO
    }

    /// Releases the records and the parts of the page map that a larger heap left behind. Each hold
    /// of the books' lock does a bounded amount of work.
    pub fn trim_metadata(&self) {
        // With `top` held, no thread takes the withheld runs for a lack of address space.
        let Some(_top) = self.top.try_lock() else { return };
        // Shorter runs have no page of the map to themselves.
        let take_run = || self.lock_unless_starved()?.policy.take_returned(PAGES_PER_MAP_PAGE * 4);
        let mut runs = SpanList::new();
        while let Some(span) = take_run() {
            // SAFETY: the run is withheld from the policy.
            unsafe { self.map.release_interior(&self.os, span.range()) };
            runs.push(span);
        }
        // SAFETY: the spans were withheld, and are not backed.
        unsafe { self.hand_in_all(&mut runs, Arrival::Returned) };
        self.trim_pool(|books| Some(&mut books.records.pool));
        self.trim_pool(|books| books.policy.trackers());
    }

    fn trim_pool<T: crate::metadata::pool::Pooled>(&self, pool: impl Fn(&mut Books) -> Option<&mut Pool<T>>) {
        let mut next = self.lock_unless_starved().and_then(|mut books| pool(&mut books)?.first_block());
        while let Some(block) = next
            && let Some(idle) =
                self.lock_unless_starved().and_then(|mut books| Some(pool(&mut books)?.take_idle(block)))
        {
            idle.release(&self.os);
            next = pool(&mut self.lock()).and_then(|pool| pool.restore(idle));
        }
    }
}
