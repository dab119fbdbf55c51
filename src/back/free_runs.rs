//! Free runs in one state, found by length.

use super::runs::Request;
use super::tuning::SLIVER_BELOW;
use crate::metadata::pages::Pages;
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::metadata::span_tree::SpanTree;

/// Runs shorter than this have a list for each length.
const LISTS: usize = 256;

/// `pages` is the sum of the runs' lengths and `slivers` that of the short ones. Bit `n` of `filled`
/// says that list `n` has a run.
pub struct FreeRuns {
    pages: Pages,
    slivers: Pages,
    filled: [u64; LISTS / 64],
    long: SpanTree,
    lists: [SpanList; LISTS],
}

#[inline]
fn as_sliver(span: SpanRef) -> Pages {
    if span.pages() < SLIVER_BELOW { span.pages() } else { Pages::ZERO }
}

impl FreeRuns {
    pub const fn new() -> Self {
        Self {
            pages: Pages::ZERO,
            slivers: Pages::ZERO,
            filled: [0; LISTS / 64],
            long: SpanTree::new(),
            lists: [const { SpanList::new() }; LISTS],
        }
    }

    pub fn pages(&self) -> Pages {
        self.pages
    }

    /// The pages in runs shorter than [`SLIVER_BELOW`].
    #[inline]
    pub fn slivers(&self) -> Pages {
        self.slivers
    }

    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        self.pages += span.pages();
        self.slivers += as_sliver(span);
        let Pages(length) = span.pages();
        match self.lists.get_mut(length) {
            Some(list) => {
                list.push(span);
                self.filled[length / 64] |= 1 << (length % 64);
            }
            None => self.long.insert(span),
        }
    }

    #[inline]
    pub fn remove(&mut self, span: SpanRef) {
        self.pages -= span.pages();
        self.slivers -= as_sliver(span);
        let Pages(length) = span.pages();
        match self.lists.get_mut(length) {
            Some(list) => {
                list.remove(span);
                self.filled[length / 64] &= !(u64::from(list.first().is_none()) << (length % 64));
            }
            None => self.long.remove(span),
        }
    }

    /// The run that suits a request best.
    #[inline]
    pub fn choose(&self, request: Request) -> Option<SpanRef> {
        if request.growing {
            self.longest().filter(|span| span.pages() >= request.padded())
        } else {
            self.best_fit(request.padded())
        }
    }

    /// A shortest run of at least `pages`.
    #[inline]
    pub fn best_fit(&self, pages: Pages) -> Option<SpanRef> {
        let mut mask = u64::MAX << (pages.0 % 64);
        for word in pages.0 / 64..self.filled.len() {
            match self.filled[word] & mask {
                0 => mask = u64::MAX,
                bits => return self.lists[word * 64 + bits.trailing_zeros() as usize].first(),
            }
        }
        self.long.best_fit(pages)
    }

    pub fn longest(&self) -> Option<SpanRef> {
        self.long.longest().or_else(|| {
            let word = self.filled.iter().rposition(|&bits| bits != 0)?;
            self.lists[word * 64 + self.filled[word].ilog2() as usize].first()
        })
    }
}
