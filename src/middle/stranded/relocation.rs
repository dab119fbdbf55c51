//! Finding a fuller span for an object, so that the program can move it there.
//!
//! An object moves only to a span of its list that is at least as full as its own, or out of a mixed span.
//! Either can happen only so often, so repeated passes come to an end.

use super::lending::Lending;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
use crate::metadata::span_holes::Holes;
use crate::middle::central::PartialSpans;
use crate::middle::page_source::PageSource;
use crate::middle::span_set::IfHeld;

/// A possible move of the object of `class` at `address`. The address need not be an object's.
pub struct Relocation<'a, P: 'static> {
    pub lending: Lending<'a, P>,
    pub address: usize,
    pub class: SizeClass,
}

impl<P: PageSource> Relocation<'_, P> {
    fn span(&self) -> Option<SpanRef> {
        self.lending.central.arenas.pages.map().span_at(PageId::containing(self.address))
    }

    /// Whether the object is in a mixed span that is at most half full. Leaving one may take new pages.
    fn should_leave_mixed(&self, span: SpanRef) -> bool {
        let (arena, map) = (span.arena(), self.lending.central.arenas.pages.map());
        let judge = |_: &mut _| {
            let bits = Holes::of(map, span).filter(|_| span.is_mixed_in(arena))?.bits();
            let offset = self.address.wrapping_sub(span.address());
            let is_object = bits.rest_of_object(offset)? == self.class.size() && bits.may_start(offset);
            Some(is_object && 2 * bits.used_bytes() <= span.pages().bytes())
        };
        span.is_mixed_in(arena) && self.lending.with(arena, IfHeld::Wait, judge).flatten() == Some(true)
    }

    pub fn is_advised(&self) -> bool {
        let Some(span) = self.span() else { return false };
        let (arena, class) = (span.arena(), self.class);
        let better = |list: &mut PartialSpans| list.better_span(arena, class, span, self.address);
        self.should_leave_mixed(span)
            || self.lending.central.with(arena, class, IfHeld::Wait, better).flatten().is_some()
    }

    /// Takes the object that should replace this one, if the move [is advised](Self::is_advised).
    pub fn take_successor(&self) -> Option<Object> {
        let (central, span, class) = (&self.lending.central, self.span()?, self.class);
        let (arena, pages, leaves_mixed) =
            (span.arena(), central.arenas.pages, self.should_leave_mixed(span));
        let from_list = Batch::scoped(|batch| {
            central.with(arena, class, IfHeld::Wait, |list| {
                if leaves_mixed {
                    return list.take(pages, arena, class, 1, batch);
                }
                let better = list.better_span(arena, class, span, self.address)?;
                list.take_from(pages, better, 1, batch)
            });
            batch.pop()
        });
        if from_list.is_some() || !leaves_mixed {
            return from_list;
        }
        let new = central.new_span(arena, class, 0, true)?;
        Batch::scoped(|batch| central.take_from_new(new, 1, batch).and_then(|_| batch.pop()))
    }
}
