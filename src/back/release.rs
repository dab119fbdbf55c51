//! Giving free pages back to the kernel. Callers hold no lock, and several may be at it at once.

use super::huge_pages::HugePages;
use super::keeper::{Surplus, Urgency};
use super::residency::Grain;
use super::shared::{Locked, Shared};
use super::tuning::RELEASE_PER_CALL;
use crate::metadata::pages::Pages;
use crate::metadata::span_list::SpanList;
use crate::metadata::span_notes::Arrival;
use crate::system::memory::Os;

/// A system call takes about as long as releasing this much.
const PAGES_PER_SYSTEM_CALL: Pages = Pages::holding(32 << 10);

/// One caller's releasing.
pub(super) struct Release<'a, O: Os + 'static> {
    shared: &'a Shared<O>,
    huge_pages: &'a HugePages,
    /// Runs that the kernel would not release, withheld so that others get their turn.
    refused: SpanList,
    kernel_heeds: Option<bool>,
    released: Pages,
}

impl<'a, O: Os> Release<'a, O> {
    /// Releases pages while `wanted` names any, for about as long as `budget` pages take. Says how many.
    #[inline(never)]
    pub fn run(
        shared: &'a Shared<O>,
        huge_pages: &'a HugePages,
        mut budget: Pages,
        wanted: impl Fn(&Locked<O>) -> Option<Surplus>,
    ) -> Pages {
        let mut this =
            Self { shared, huge_pages, refused: SpanList::new(), kernel_heeds: None, released: Pages::ZERO };
        // Bounded in any case, since other threads may go on freeing.
        budget = budget.min(shared.size() * PAGES_PER_SYSTEM_CALL.0);
        while budget > Pages::ZERO
            && let Ok(locked) = shared.lock_with_records()
            && let Some(surplus) = wanted(&locked)
            && let Some(pages) = this.step(locked, surplus, budget.min(RELEASE_PER_CALL))
        {
            budget = budget.saturating_sub(pages.max(PAGES_PER_SYSTEM_CALL));
        }
        while let Some(span) = this.refused.pop() {
            // SAFETY: the span was withheld, and its bits are as they were.
            unsafe { shared.hand_in(span, Arrival::Refused) };
        }
        this.released
    }

    /// Tries to give back one run of at most about `most` pages, and says how many it had. Whole huge pages go first.
    fn step(&mut self, mut locked: Locked<O>, surplus: Surplus, most: Pages) -> Option<Pages> {
        let (os, totals) = (&self.shared.os, locked.totals());
        let run = match surplus {
            Surplus::MakeLazy(pages) => locked.space.take_eager(pages.min(most)),
            Surplus::Release(pages, urgency) => {
                let may_break = urgency == Urgency::Pressing || locked.keeper.breaks_huge_pages(totals);
                let grain =
                    if may_break { Grain::Small(Pages::holding(os.page_size())) } else { Grain::Huge };
                locked.space.take_backed(pages.min(most), grain)
            }
        };
        let Some(run) = run else {
            locked.keeper.put_off(surplus, totals);
            return None;
        };
        let range = run.span.range();
        if let Surplus::MakeLazy(_) = surplus {
            drop(locked);
            // SAFETY: the pages are free, and withheld.
            unsafe {
                os.return_lazily(range.addresses());
                self.shared.hand_in(run.span, Arrival::Lazy);
            }
            return Some(run.backed);
        }
        locked.keeper.note_returned(run.backed, totals);
        drop(locked);
        self.huge_pages.let_go(os, range.addresses(), &(0..0));
        // SAFETY: the pages are free, and withheld.
        unsafe {
            if *self.kernel_heeds.get_or_insert_with(|| os.heeds_releases())
                && os.return_pages(range.start.address(), range.pages.bytes())
            {
                self.shared.hand_in(run.span, Arrival::Returned);
                self.released += run.backed;
            } else {
                self.refused.push(run.span);
            }
        }
        Some(run.backed)
    }
}

/// Releases the pages of records that a larger heap left behind, a block for each hold of the lock.
pub(super) fn trim_records(shared: &Shared<impl Os>) {
    let mut next = shared.lock_unless_starved().and_then(|locked| locked.space.records.pool.first_block());
    while let Some(block) = next
        && let Some(idle) = shared
            .lock_unless_starved()
            .map(|mut locked| locked.space.records.pool.take_idle(&shared.os, block))
    {
        idle.release(&shared.os);
        next = shared.lock().space.records.pool.restore(idle);
    }
}
