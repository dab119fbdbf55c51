//! Giving free pages back to the kernel.

use super::address_space::AddressSpace;
use super::page_heap::{Core, PageHeap};
use super::runs::{Grain, RunAllocator};
use crate::metadata::pages::Pages;
use crate::metadata::pool::Pool;
use crate::metadata::span_list::SpanList;
use crate::system::memory::Os;

/// The most that one system call releases, which bounds how long the heap's growth waits for it.
const CHUNK: Pages = Pages::within(32 << 20);
/// What frees leave resident, however small the heap, when nobody else releases.
const KEPT_BY_FREES: Pages = Pages::within(32 << 20);
/// Returned runs this long have whole pages of the page map to themselves.
const MAP_TRIM: Pages = Pages(2048);

/// How much breaking huge pages is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Break them only while free pages are more than a sixteenth of those in use.
    Routine,
    /// Break as many as it takes.
    Pressing,
}

impl Core {
    /// What the operation that just ran must release before it returns.
    #[inline]
    pub(super) fn surplus(&self) -> Option<(Pages, Urgency)> {
        let resident = self.resident();
        let backed = self.in_use + resident;
        // Over the soft limit, wait for enough to be worth a system call.
        if backed > self.limits.hard || (backed > self.limits.soft && resident >= Pages::HUGE) {
            let over = backed - self.limits.soft.min(self.limits.hard);
            return Some((over.round_up(Pages::HUGE), Urgency::Pressing));
        }
        let kept = KEPT_BY_FREES.max(self.in_use / 2);
        (self.release_on_free && resident > kept + kept / 4).then(|| (resident - kept, Urgency::Routine))
    }
}

impl<O: Os> PageHeap<O> {
    /// Releases up to `most` free pages, whole huge pages first, and says how many.
    #[cold]
    pub fn release(&self, most: Pages, urgency: Urgency) -> Pages {
        let (mut rest, mut released) = (most.min(self.lock().resident()), Pages::ZERO);
        for grain in [Grain::Huge, Grain::Any] {
            if grain == Grain::Any && urgency == Urgency::Routine {
                let core = self.lock();
                rest = rest.min(core.resident().saturating_sub(core.in_use / 16));
            }
            while rest > Pages::ZERO
                && let Some((pages, done)) = self.release_run(&mut self.space.lock(), rest.min(CHUNK), grain)
            {
                rest = rest.saturating_sub(pages);
                released += if done { pages } else { Pages::ZERO };
            }
        }
        self.restore_refused(&mut self.space.lock());
        released
    }

    /// Tries to release one run. Gives its length, and whether the kernel agreed.
    pub(super) fn release_run(
        &self,
        space: &mut AddressSpace,
        most: Pages,
        grain: Grain,
    ) -> Option<(Pages, bool)> {
        let span = {
            // Only the taking of whole runs, which splits none, may draw on the reserve.
            let core =
                &mut *if most == Pages::MAX { self.lock_with_reserve() } else { self.lock_with_records() }?;
            core.policy.take_resident(&mut core.records, most, grain)?
        };
        let range = span.range();
        if range.huge_interior() != range {
            // Otherwise the kernel would fill the hole again, to make a huge page.
            self.advise(space, false);
        }
        // SAFETY: the pages are free, and withheld from the policy.
        let done = unsafe { self.os.release(span.address(), range.pages.bytes()) };
        let core = &mut *self.lock();
        if done {
            core.policy.put(&mut core.records, span, true);
        } else {
            space.refused.push(span);
            // The program locks its memory. Asking again at every free would only slow it.
            core.release_on_free = false;
        }
        self.account(core);
        Some((range.pages, done))
    }

    pub(super) fn restore_refused(&self, space: &mut AddressSpace) {
        self.put_all(&mut space.refused, false);
    }

    /// The fewest resident free pages since the last call: what demand did not need.
    pub fn take_low_water(&self) -> Pages {
        let mut core = self.lock();
        let resident = core.resident();
        core::mem::replace(&mut core.low_water, resident)
    }

    /// Releases the records and the parts of the page map that a larger heap left behind.
    pub fn trim_metadata(&self) {
        let _space = self.space.lock();
        let mut runs = SpanList::new();
        while let Some(span) = { self.lock().policy.take_returned(MAP_TRIM) } {
            runs.push(span);
        }
        for span in runs.iter() {
            // SAFETY: the run is withheld from the policy.
            unsafe { self.map.release_interior(&self.os, span.range()) };
        }
        self.put_all(&mut runs, true);
        while let Some(idle) = { self.lock().records.pool.take_idle() } {
            idle.release(&self.os);
            self.lock().records.pool.restore(idle);
        }
        while let Some(idle) = { self.lock().policy.trackers().and_then(Pool::take_idle) } {
            idle.release(&self.os);
            if let Some(trackers) = self.lock().policy.trackers() {
                trackers.restore(idle);
            }
        }
    }
}
