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
use super::span_set::IfHeld;
use super::tuning::{BETTER_FITS_PER_MISS, PAGES_PER_VISIT, RECALLED_SHARE, SUPPLIES_COMPARED};
use crate::back::request::{Request, Run};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::pages::Pages;

/// What a run is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    OneBlock,
    /// A span of several objects. A miss fetches up to `ahead` more such runs. It takes none from another supply,
    /// since the span would join that arena's list.
    ManyObjects {
        ahead: usize,
    },
}

/// What an arena's own supply says to a request.
enum Answer {
    Served(Run),
    /// The page heap has a run that fits better.
    BetterFit,
    /// The request needs so many runs from elsewhere.
    Miss {
        runs: usize,
        is_pooled: bool,
    },
}

/// The supplies of all arenas.
pub struct Supplies<'a, P: 'static>(pub &'a Arenas<P>);

impl<'a, P: PageSource> Supplies<'a, P> {
    #[inline]
    pub fn of(&self, arena: ArenaId) -> Supply<'a, P> {
        let (arena, found) = self.0.get_or_first(arena);
        Supply { state: &found.supply, home: Home { pages: self.0.pages, arena } }
    }

    /// The other supplies that are not in use. Each arena starts with the next, so that they do not all ask one.
    fn others(&self, home: ArenaId) -> impl Iterator<Item = Supply<'a, P>> {
        let count = self.0.others.bound();
        let others = (1..count).map(move |step| self.of(ArenaId::wrapping((home.index() + step) % count)));
        others.filter(|supply| !supply.state.raw_lock().is_held())
    }

    /// A run for a request that [suits](Supply::suits) a supply.
    #[inline]
    pub fn allocate(&self, arena: ArenaId, request: Request, purpose: Use) -> Option<Run> {
        let (supply, pages) = (self.of(arena), self.0.pages);
        if purpose == Use::OneBlock
            && supply.is_better_avoided()
            && let Some(run) = self.take_from_others(arena, request)
        {
            return Some(run);
        }
        let answer = supply.with_stock(supply.lock_unless_starved(), |stock| {
            if let Some(span) = stock.runs.choose(request) {
                if stock.better_fits > 0 && !request.growing && pages.has_run_of(request.pages..span.pages())
                {
                    stock.better_fits -= 1;
                    return Answer::BetterFit;
                }
                if let Some(run) = stock.carve(&supply.home, span, request.pages) {
                    return Answer::Served(run);
                }
            }
            let ahead = if let Use::ManyObjects { ahead } = purpose { ahead } else { 0 };
            let runs = (1 + ahead).min(PAGES_PER_VISIT.0 / request.pages.0).max(1);
            let is_pooled = pages.has_much_in_supplies();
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
            Answer::Miss { runs, is_pooled }
        });
        match answer {
            Some(Answer::Served(run)) => Some(run),
            // The better fit may need new pages, which may be refused.
            Some(Answer::BetterFit) => {
                supply.fetch(request, 1).or_else(|| supply.take(IfHeld::Wait, request))
            }
            Some(Answer::Miss { runs, is_pooled: true }) => {
                if purpose != Use::OneBlock {
                    self.recall_for(arena, request.pages * runs);
                } else if let Some(run) = self.take_from_others(arena, request) {
                    return Some(run);
                }
                supply.with_stock(supply.lock(IfHeld::Skip), |stock| stock.declare(pages));
                supply.fetch(request, runs)
            }
            Some(Answer::Miss { runs, .. }) => supply.fetch(request, runs),
            None => supply.fetch(request, 1),
        }
    }

    /// Before the heap grows by `pages`, takes that many back from a large supply.
    #[inline(never)]
    fn recall_for(&self, home: ArenaId, pages: Pages) {
        let least = pages.max(self.0.pages.backed() / RECALLED_SHARE);
        let large = self.others(home).filter(|supply| supply.state.pages() >= least);
        if let Some(supply) = large.take(SUPPLIES_COMPARED).max_by_key(|supply| supply.state.pages()) {
            supply.recall(pages);
        }
    }

    /// A run from another supply. The tightest fit among a few leaves long runs for long requests.
    #[inline(never)]
    fn take_from_others(&self, home: ArenaId, request: Request) -> Option<Run> {
        let mut able = self.others(home).filter(|supply| supply.state.longest() >= request.pages);
        let tightest = || able.by_ref().take(SUPPLIES_COMPARED).min_by_key(|supply| supply.state.longest());
        core::iter::from_fn(tightest).find_map(|supply| supply.take(IfHeld::Skip, request))
    }
}
