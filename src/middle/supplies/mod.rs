//! The supplies: each arena's cache of the runs that it has freed, for its next spans and large blocks.
//!
//! A CPU that reuses its own pages finds them in its processor cache, and stays off the page heap's lock. A supply
//! keeps as many pages as demand comes back for. They count as free, and the page heap can always recall them.
//!
//! The CPUs' peaks do not coincide, so a shared reserve is smaller than one for each. So once the supplies hold
//! much, they are *pooled*: a miss takes a run from another supply before it asks the page heap. A freed run
//! goes back to the supply that it came from, where its neighbours are.

mod stock;
mod supply;
#[cfg(test)]
mod tests;

use self::stock::{Home, MOST_SUPPLIED};
pub use self::supply::{Supply, SupplyState};
use super::arenas::Arenas;
use super::page_source::PageSource;
use super::tuning::{BETTER_FITS_PER_MISS, PAGES_PER_VISIT, SUPPLIES_COMPARED};
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::span::SpanRef;

/// The supplies of all arenas.
pub struct Supplies<'a, P: 'static>(pub &'a Arenas<P>);

impl<'a, P: PageSource> Supplies<'a, P> {
    #[inline]
    pub fn of(&self, arena: ArenaId) -> Supply<'a, P> {
        let (arena, found) = self.0.get_or_first(arena);
        Supply { state: &found.supply, home: Home { pages: self.0.pages, arena } }
    }

    /// A run for a request that [suits](Supply::suits) a supply. A miss fetches up to `ahead` more like it. Only if it
    /// `may_be_foreign` can the run be another supply's, and then it stays that arena's.
    #[inline]
    pub fn allocate(
        &self,
        arena: ArenaId,
        request: Request,
        ahead: usize,
        may_be_foreign: bool,
    ) -> Option<Run> {
        let (supply, pages) = (self.of(arena), self.0.pages);
        let from_others = || if may_be_foreign { self.take_from_others(arena, request) } else { None };
        if supply.is_better_avoided()
            && let Some(run) = from_others()
        {
            return Some(run);
        }
        let (mut runs, mut is_pooled) = (1, false);
        let hit = supply.with_stock(supply.lock_unless_starved(), |stock| {
            let has_better =
                |span: SpanRef| !request.growing && pages.has_run_of(request.pages..span.pages());
            if stock.better_fits > 0 && stock.runs.choose(request).is_some_and(has_better) {
                stock.better_fits -= 1;
                return None;
            }
            if let Some(run) = stock.take(&supply.home, request) {
                return Some(run);
            }
            runs = (1 + ahead).min(PAGES_PER_VISIT.0 / request.pages.0).max(1);
            is_pooled = pages.has_much_in_supplies();
            if is_pooled {
                // Another supply may have returned what this one now asks for, so every miss counts as demand.
                stock.demand.keep_more(request.pages.0 * runs, MOST_SUPPLIED.0);
            } else {
                stock.demand.note_fetched(request.pages.0 * runs, MOST_SUPPLIED.0);
                stock.better_fits = BETTER_FITS_PER_MISS.div_ceil(self.0.others.bound().max(1));
                // The runs that did not fit go back in exchange, to merge. Left here, they would keep the room
                // below a growing block in pieces, and it would climb into new pages for ever.
                stock.cut_to(&supply.home, stock.runs.pages().saturating_sub(request.pages));
            }
            None
        });
        if is_pooled {
            if let Some(run) = from_others() {
                return Some(run);
            }
            supply.with_stock(supply.try_lock(), |stock| stock.declare(pages));
        }
        // A better fit may need new pages, which may be refused.
        let own =
            || supply.with_stock(supply.lock_unless_starved(), |stock| stock.take(&supply.home, request))?;
        hit.flatten().or_else(|| supply.fetch(request, runs)).or_else(own)
    }

    /// A run from another supply whose lock is free: the tightest fit among a few. Each arena starts with the
    /// next one, so that they do not all ask the same.
    #[inline(never)]
    fn take_from_others(&self, home: ArenaId, request: Request) -> Option<Run> {
        let count = self.0.others.bound();
        let mut able = (1..count)
            .map(|step| self.of(ArenaId::wrapping((home.index() + step) % count)))
            .filter(|supply| supply.state.longest() >= request.pages && !supply.state.raw_lock().is_held());
        let tightest = || able.by_ref().take(SUPPLIES_COMPARED).min_by_key(|supply| supply.state.longest());
        core::iter::from_fn(tightest).find_map(|supply| {
            supply.with_stock(supply.try_lock(), |stock| stock.take(&supply.home, request))?
        })
    }
}
