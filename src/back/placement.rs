//! Which free run serves a request. This never looks at what is resident, so releasing pages changes no
//! later choice.
//!
//! The shortest run that fits is taken, and of equal ones the lowest. The run at the end of the heap, the
//! *frontier*, comes last. The hugepage-aware back end first ranks the runs by how full their huge pages
//! are, so that full huge pages stay full and the others empty.

use super::free_runs::{FreeRuns, Lengths};
use super::request::Request;
use crate::metadata::page_map::PageMap;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::SpanRef;

/// Rank 0 is for the fullest huge pages. The last is for the emptiest, and for long runs.
pub const RANKS: usize = 4;
const LAST_RANK: usize = RANKS - 1;
const PAGES_PER_RANK: usize = Pages::HUGE.0 / RANKS;

/// Every free run is in the set of its rank, apart from the frontier: the one that ends at `end`.
pub struct Placement {
    pub is_huge_page_aware: bool,
    /// Where the heap grows next, or zero.
    end: PageId,
    frontier: Option<SpanRef>,
    /// The sets, from the last rank to the first. The legacy back end so touches only the start of this.
    sets: [FreeRuns; RANKS],
}

impl Placement {
    pub const fn new() -> Self {
        Self {
            is_huge_page_aware: false,
            end: PageId(0),
            frontier: None,
            sets: [const { FreeRuns::new() }; RANKS],
        }
    }

    #[inline]
    fn set(&mut self, rank: u8) -> &mut FreeRuns {
        &mut self.sets[LAST_RANK - usize::from(rank)]
    }

    pub fn end(&self) -> PageId {
        self.end
    }

    /// Moves the end of the heap. The next run to be inserted that ends there is the frontier.
    pub fn set_end(&mut self, end: PageId) {
        if let Some(span) = self.frontier.take() {
            self.set(span.filing().rank).insert(span);
        }
        self.end = end;
    }

    /// The rank that a free run should have: that of the huge page in which it starts.
    #[inline]
    pub fn rank(&self, map: &PageMap, range: PageRange) -> u8 {
        let notes =
            (self.is_huge_page_aware && range.pages < Pages::HUGE).then(|| map.huge_page(range.start));
        let free = notes.flatten().map_or(Pages::HUGE.0, |notes| notes.free_when_ranked.get().into());
        (free / PAGES_PER_RANK).min(LAST_RANK) as u8
    }

    /// Counts pages of one huge page as free, or as no longer so. If its runs are due for a new rank, gives
    /// its free pages. That takes a whole rank's worth of change, so one span that comes and goes never causes it.
    #[inline]
    pub fn count(map: &PageMap, part: PageRange, is_free: bool) -> Option<Pages> {
        let notes = map.huge_page(part.start)?;
        let (before, pages) = (notes.free.get(), part.pages.0 as u16);
        let free = if is_free { before + pages } else { before - pages };
        notes.free.set(free);
        let is_due = usize::from(free.abs_diff(notes.free_when_ranked.get())) >= PAGES_PER_RANK;
        if is_due {
            notes.free_when_ranked.set(free);
        }
        is_due.then_some(Pages(free.into()))
    }

    /// Adds a run whose filing is set.
    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        if span.range().end() == self.end && self.frontier.is_none() {
            self.frontier = Some(span);
        } else {
            self.set(span.filing().rank).insert(span);
        }
    }

    #[inline]
    pub fn remove(&mut self, span: SpanRef) {
        if self.frontier.take_if(|frontier| frontier.is(span)).is_none() {
            self.set(span.filing().rank).remove(span);
        }
    }

    #[inline]
    pub fn choose(&self, request: Request) -> Option<SpanRef> {
        let sets = if self.is_huge_page_aware && !request.growing { RANKS } else { 1 };
        (self.sets[..sets].iter().rev().find_map(|runs| runs.choose(request)))
            .or(self.frontier.filter(|span| request.within(span.range()).is_some()))
    }

    /// Whether a block that ends at `end` had better move than grow to `pages`. Blocks that always grew into the
    /// frontier would climb for ever, and leave the room below them unused.
    pub fn should_move(&self, end: PageId, pages: Pages) -> bool {
        end == self.frontier.map_or(self.end, |frontier| frontier.start())
            && self.sets[0].longest().is_some_and(|run| run.pages() >= pages * 2)
    }

    /// The lengths of the runs, other than the frontier.
    #[inline]
    pub fn lengths(&self) -> Lengths {
        let others = if self.is_huge_page_aware { &self.sets[1..] } else { &[] };
        others
            .iter()
            .fold(self.sets[0].filled, |all, set| core::array::from_fn(|word| all[word] | set.filled[word]))
    }

    /// The first run of at least a huge page from that length and place on, other than the frontier.
    pub fn long_run_from(&self, pages: Pages, from: PageId) -> Option<SpanRef> {
        self.sets[0].first_from(pages.max(Pages::HUGE), from)
    }

    pub fn frontier(&self) -> Option<SpanRef> {
        self.frontier
    }
}
