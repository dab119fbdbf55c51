//! The mappings of freed blocks, kept for a program that comes back for them. This is bookkeeping
//! only.
//!
//! A new block takes the front of one and leaves the rest here, where the block finds it again if it
//! grows. Pieces of one mapping merge; those of two never do, since the kernel cannot move them as one.

use super::records::Records;
use super::request::Request;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef};
use crate::metadata::span_list::SpanList;

/// Every operation walks the list.
const MOST_KEPT: usize = 256;

/// `pages` is the sum over the list, whose spans are held. The page map need not lead to them.
pub(super) struct KeptMappings {
    list: SpanList,
    pages: Pages,
}

impl KeptMappings {
    pub const fn new() -> Self {
        Self { list: SpanList::new(), pages: Pages::ZERO }
    }

    #[inline]
    pub fn pages(&self) -> Pages {
        self.pages
    }

    /// Takes `part`, which is at one end of a kept span, out of the list.
    fn cut(&mut self, records: &mut Records, span: SpanRef, part: PageRange) {
        let whole = span.range();
        self.pages -= part.pages;
        if part == whole {
            self.list.remove(span);
            // SAFETY: the span has just left the only list that led to it.
            unsafe { records.destroy(span) };
        } else if part.start == whole.start {
            span.set_range(PageRange::between(part.end(), whole.end()));
        } else {
            span.set_range(PageRange::between(whole.start, part.start));
        }
    }

    /// Keeps a freed block's mapping.
    pub fn insert(&mut self, records: &mut Records, span: SpanRef) {
        self.extend(records, span, Pages::MAX);
        self.pages += span.pages();
        let ends_here =
            |other: &SpanRef| other.range().end() == span.start() && other.mapping() == span.mapping();
        if let Some(before) = self.list.iter().find(ends_here) {
            before.set_range(PageRange::between(before.start(), span.range().end()));
            // SAFETY: the caller gave the span up, and it is in no list.
            unsafe { records.destroy(span) };
        } else {
            self.list.push(span);
        }
    }

    /// Whether there is room in the list for one more.
    pub fn has_room(&self) -> bool {
        self.list.iter().count() < MOST_KEPT
    }

    /// As much of a request as one aligned mapping has: the shortest that has it all, or else the longest.
    /// A block that is growing gets the longest anyway.
    pub fn take(&mut self, records: &mut Records, request: Request) -> Option<SpanRef> {
        let Request { pages, align, growing, .. } = request;
        let aligned = || self.list.iter().filter(|span| span.start() == span.start().align_down(align));
        let fitting =
            aligned().filter(|span| !growing && span.pages() >= pages).min_by_key(|span| span.pages());
        let chosen = fitting.or_else(|| aligned().max_by_key(|span| span.pages()))?;
        let part = PageRange { start: chosen.start(), pages: pages.min(chosen.pages()) };
        let span = records.create_unlisted(part);
        span.set_origin(Origin::OwnMapping);
        span.set_mapping(chosen.mapping());
        self.cut(records, chosen, part);
        Some(span)
    }

    /// Lengthens a block towards `pages` with the kept piece that follows it, and says by how much.
    pub fn extend(&mut self, records: &mut Records, span: SpanRef, pages: Pages) -> Pages {
        let follows =
            |other: &SpanRef| other.start() == span.range().end() && other.mapping() == span.mapping();
        let Some(next) = self.list.iter().find(follows) else { return Pages::ZERO };
        let part = PageRange { start: next.start(), pages: next.pages().min(pages - span.pages()) };
        span.set_range(PageRange::between(span.start(), part.end()));
        self.cut(records, next, part);
        part.pages
    }

    /// Gives up the end of a mapping, about `most` pages of it, for the caller to unmap.
    pub fn give_up(&mut self, records: &mut Records, most: Pages) -> Option<PageRange> {
        let span = self.list.iter().min_by_key(|span| span.pages())?;
        let whole = span.range();
        let start = (whole.end() - most.min(whole.pages)).align_down(Pages::HUGE).max(whole.start);
        let part = PageRange::between(start, whole.end());
        self.cut(records, span, part);
        Some(part)
    }
}
