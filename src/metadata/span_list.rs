//! A doubly linked list through span records.

use super::span::SpanRef;

const PREVIOUS: usize = 0;
const NEXT: usize = 1;

/// Spans, newest first. A span is in at most one list or tree.
pub struct SpanList {
    first: Option<SpanRef>,
}

impl SpanList {
    pub const fn new() -> Self {
        Self { first: None }
    }

    #[inline]
    pub fn of(span: SpanRef) -> Self {
        let mut list = Self::new();
        list.push(span);
        list
    }

    #[inline]
    pub fn first(&self) -> Option<SpanRef> {
        self.first
    }

    #[inline]
    pub fn push(&mut self, span: SpanRef) {
        span.links[PREVIOUS].set(None);
        span.links[NEXT].set(self.first);
        if let Some(second) = self.first.replace(span) {
            second.links[PREVIOUS].set(Some(span));
        }
    }

    /// Takes out a span that is in this list.
    #[inline]
    pub fn remove(&mut self, span: SpanRef) {
        let (previous, next) = (span.links[PREVIOUS].get(), span.links[NEXT].get());
        debug_assert!(previous.is_some() || self.first.is_some_and(|first| first.is(span)));
        match previous {
            Some(previous) => previous.links[NEXT].set(next),
            None => self.first = next,
        }
        if let Some(next) = next {
            next.links[PREVIOUS].set(previous);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<SpanRef> {
        let span = self.first?;
        self.remove(span);
        Some(span)
    }

    pub fn iter(&self) -> impl Iterator<Item = SpanRef> {
        core::iter::successors(self.first, |span| span.links[NEXT].get())
    }
}
