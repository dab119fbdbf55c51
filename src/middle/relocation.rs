//! Finding a fuller span for an object, so that the program can move it there.
//!
//! An object moves only to a span of its list that has at least as many out as its own, or out of a mixed
//! span. Either can happen only so often, so repeated passes come to an end.

use super::Middle;
use super::central::wait;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
use crate::metadata::span_holes::Holes;
use crate::system::memory::Os;

impl<O: Os> Middle<O> {
    /// The span around `address` that may have objects of `class`, and whether it was mixed.
    fn span_around(&self, address: usize, class: SizeClass) -> Option<(SpanRef, bool)> {
        let span = self.pages.map().span_at(PageId::containing(address))?;
        let is_mixed = span.is_mixed_in(span.arena());
        (is_mixed || span.is_in_list(span.arena(), class)).then_some((span, is_mixed))
    }

    /// Whether a mixed span is sparse, and has an object of `class` at `address`. Leaving one may take new pages,
    /// so it must be at most half full.
    fn should_leave_mixed(&self, span: SpanRef, address: usize, class: SizeClass) -> bool {
        let arena = span.arena();
        let judge = |_: &mut _| {
            let bits =
                Holes::of(self.pages.map(), Some(span).filter(|span| span.is_mixed_in(arena))?)?.bits();
            let offset = address.wrapping_sub(span.address());
            let is_object = bits.rest_of_object(offset)? == class.size() && bits.may_start(offset);
            Some(is_object && 2 * bits.used_bytes() <= span.pages().bytes())
        };
        self.with_mixed(arena, wait, judge).flatten() == Some(true)
    }

    /// Whether an object of `class` starts at `address`, and would be better placed elsewhere. Any address will do.
    pub fn should_move(&self, address: usize, class: SizeClass) -> bool {
        match self.span_around(address, class) {
            Some((span, true)) => self.should_leave_mixed(span, address, class),
            Some((span, false)) => {
                let arena = span.arena();
                self.with_list(arena, class, wait, |list| {
                    list.better_span(arena, class, span, address).is_some()
                }) == Some(true)
            }
            None => false,
        }
    }

    /// Takes the object that should replace the one at `address`, if [that should move](Self::should_move).
    pub fn take_successor(&self, address: usize, class: SizeClass) -> Option<Object> {
        let (map, (span, is_mixed)) = (self.pages.map(), self.span_around(address, class)?);
        let arena = span.arena();
        if is_mixed && !self.should_leave_mixed(span, address, class) {
            return None;
        }
        let take = |new: Option<SpanRef>| {
            Batch::scoped(|batch| {
                self.with_list(new.map_or(arena, |new| new.arena()), class, wait, |list| match new {
                    Some(new) => Some(list.take_from_new(map, class, new, 1, batch)),
                    None if is_mixed => Some(list.take(map, arena, class, 1, batch)),
                    None => {
                        let better = list.better_span(arena, class, span, address)?;
                        Some(list.take_from(map, class, better, 1, batch))
                    }
                });
                batch.pop()
            })
        };
        take(None).or_else(|| take(Some(is_mixed.then(|| self.new_span(arena, class, 0, true))??)))
    }
}
