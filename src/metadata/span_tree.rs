//! An ordered set of spans, through the spans' own links.

use super::pages::{PageId, Pages};
use super::span::SpanRef;
use crate::system::relaxed::Relaxed;

const LOWER: usize = 0;
const HIGHER: usize = 1;

type Link = Relaxed<Option<SpanRef>>;

/// A treap, ordered by length and then address. No child outranks its parent, and ranks are hashes,
/// so the expected depth is logarithmic. A span's range must not change while it is in the tree.
pub struct SpanTree {
    root: Link,
}

fn key(span: SpanRef) -> (Pages, PageId) {
    (span.pages(), span.start())
}

fn rank(span: SpanRef) -> u64 {
    let mixed = (span.start().0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// The child of `parent` under which `span` belongs.
fn towards(parent: SpanRef, span: SpanRef) -> &'static Link {
    &parent.links[usize::from(key(span) > key(parent))]
}

impl SpanTree {
    pub const fn new() -> Self {
        Self { root: Relaxed::new(None) }
    }

    #[inline]
    pub fn insert(&mut self, span: SpanRef) {
        let mut link = &self.root;
        while let Some(parent) = link.get().filter(|&parent| rank(parent) > rank(span)) {
            link = towards(parent, span);
        }
        // Split the subtree that the span displaces into its two children.
        let mut rest = link.replace(Some(span));
        let mut ends = span.links.each_ref();
        while let Some(node) = rest {
            let side = usize::from(key(node) > key(span));
            ends[side].set(Some(node));
            ends[side] = &node.links[1 - side];
            rest = ends[side].get();
        }
        ends.iter().for_each(|end| end.set(None));
    }

    /// Takes out a span that is in this tree.
    #[inline]
    pub fn remove(&mut self, span: SpanRef) {
        let mut link = &self.root;
        while let Some(parent) = link.get().filter(|parent| !parent.is(span)) {
            link = towards(parent, span);
        }
        debug_assert!(link.get().is_some());
        // Zip its two children together in its place.
        let mut children = span.links.each_ref().map(Link::get);
        while let [Some(lower), Some(higher)] = children {
            let (side, winner) = if rank(lower) > rank(higher) { (LOWER, lower) } else { (HIGHER, higher) };
            link.set(Some(winner));
            link = &winner.links[1 - side];
            children[side] = link.get();
        }
        link.set(children[LOWER].or(children[HIGHER]));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root.get().is_none()
    }

    /// The first span that is longer than `pages`, or as long and no lower than `from`.
    #[inline]
    pub fn first_from(&self, pages: Pages, from: PageId) -> Option<SpanRef> {
        let (mut best, mut next) = (None, self.root.get());
        while let Some(node) = next {
            let follows = key(node) >= (pages, from);
            best = if follows { next } else { best };
            next = node.links[if follows { LOWER } else { HIGHER }].get();
        }
        best
    }

    pub fn longest(&self) -> Option<SpanRef> {
        core::iter::successors(self.root.get(), |node| node.links[HIGHER].get()).last()
    }
}
