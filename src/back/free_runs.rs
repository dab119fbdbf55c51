//! Free runs in order of length, and then of address.

use core::ops::Range;

use super::request::Request;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_tree::SpanTree;
use crate::system::relaxed::Relaxed;

/// Each length below the last has a list of its own, sorted as a tree. All longer runs share the last.
const LISTS: usize = 256;
/// An aligned request looks at this many runs that may fit before it takes one that must.
const ALIGNED_LOOKS: usize = 32;

/// A bit for each list that has a run.
pub type Lengths = [u64; LISTS / 64];

/// A copy of some sets' [`Lengths`], for threads that do not hold their lock.
pub struct LengthsHint([Relaxed<u64>; LISTS / 64]);

impl LengthsHint {
    pub const fn new() -> Self {
        Self([const { Relaxed::new(0) }; LISTS / 64])
    }

    #[inline]
    pub fn set(&self, lengths: Lengths) {
        self.0.iter().zip(lengths).for_each(|(word, bits)| word.set_if_changed(bits));
    }

    /// Whether there was lately a run with one of these lengths. The longest runs are not told apart.
    #[inline]
    pub fn has_any(&self, lengths: Range<Pages>) -> bool {
        let (first, end) = (list_of(lengths.start), list_of(lengths.end));
        first < end && first_filled(first, |word| self.0[word].get()).is_some_and(|list| list < end)
    }
}

#[inline]
fn first_filled(from: usize, word_at: impl Fn(usize) -> u64) -> Option<usize> {
    let mut mask = u64::MAX << (from % 64);
    (from / 64..LISTS / 64).find_map(|word| {
        let bits = word_at(word) & core::mem::replace(&mut mask, u64::MAX);
        (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
    })
}

/// `pages` is the sum of the runs' lengths.
pub struct FreeRuns {
    pages: Pages,
    pub filled: Lengths,
    lists: [SpanTree; LISTS],
}

#[inline]
fn list_of(pages: Pages) -> usize {
    pages.0.min(LISTS - 1)
}

impl FreeRuns {
    pub const fn new() -> Self {
        Self { pages: Pages::ZERO, filled: [0; LISTS / 64], lists: [const { SpanTree::new() }; LISTS] }
    }

    #[inline]
    pub fn pages(&self) -> Pages {
        self.pages
    }

    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        let list = list_of(span.pages());
        self.pages += span.pages();
        self.lists[list].insert(span);
        self.filled[list / 64] |= 1 << (list % 64);
    }

    #[inline]
    pub fn remove(&mut self, span: SpanRef) {
        let list = list_of(span.pages());
        self.pages -= span.pages();
        self.lists[list].remove(span);
        self.filled[list / 64] &= !(u64::from(self.lists[list].is_empty()) << (list % 64));
    }

    /// The run that suits a request best: the shortest that holds it, or the longest if it is to grow.
    #[inline]
    pub fn choose(&self, request: Request) -> Option<SpanRef> {
        let fits = |span: &SpanRef| request.within(span.range()).is_some();
        if request.growing {
            self.longest().filter(fits)
        } else if request.align == Pages::ONE {
            self.best_fit(request.pages)
        } else {
            let mut longer = core::iter::successors(self.best_fit(request.pages), |&span| self.after(span));
            longer.by_ref().take(ALIGNED_LOOKS).find(fits).or_else(|| self.best_fit(request.padded()))
        }
    }

    /// The lowest of the shortest runs that have at least `pages`.
    #[inline]
    pub fn best_fit(&self, pages: Pages) -> Option<SpanRef> {
        self.lists[first_filled(list_of(pages), |word| self.filled[word])?].first_from(pages, PageId(0))
    }

    /// The first run that is longer than `pages`, or as long and no lower than `from`.
    pub fn first_from(&self, pages: Pages, from: PageId) -> Option<SpanRef> {
        self.lists[list_of(pages)].first_from(pages, from).or_else(|| self.best_fit(pages + Pages::ONE))
    }

    fn after(&self, span: SpanRef) -> Option<SpanRef> {
        self.first_from(span.pages(), span.range().end())
    }

    #[inline]
    fn last_filled(&self) -> Option<usize> {
        let word = self.filled.iter().rposition(|&bits| bits != 0)?;
        Some(word * 64 + self.filled[word].ilog2() as usize)
    }

    pub fn longest(&self) -> Option<SpanRef> {
        self.lists[self.last_filled()?].longest()
    }

    /// The length of the longest run. Only the last list needs a look at its runs for that.
    #[inline]
    pub fn longest_pages(&self) -> Pages {
        match self.last_filled() {
            Some(list) if list < LISTS - 1 => Pages(list),
            _ => self.longest().map_or(Pages::ZERO, |span| span.pages()),
        }
    }
}
