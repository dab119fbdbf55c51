//! The whole heap as one value: all that follows a miss of a cache. The process has one, and the simulation one for
//! each case, over a fake [`Host`]. Callers hold no lock.

mod advice;
mod contents;
#[cfg(test)]
mod simulation;
pub mod stakes;

use core::ops::Range;

use self::advice::Freed;
use self::stakes::{Holding, Row, Stakes};
use super::host::Host;
use super::tiers::Tiers;
use super::upkeep::Upkeep;
use crate::back::request::{Filling, Kind, Request, Run};
use crate::back::tuning::SPARSE_FROM;
use crate::front::{Fetch, Spill, Taken};
use crate::metadata::backed::Backed;
use crate::metadata::batch::Object;
use crate::metadata::pages::{PAGE_SIZE, Pages};
use crate::metadata::size_class::{MAX_SMALL_SIZE, SizeClass, stagger};
use crate::metadata::span::{Origin, SpanRef, SpanState};
use crate::metadata::span_notes::Marks;
use crate::middle::Contents;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// What the caller wants of a new large block, beyond its size and alignment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Plain,
    Zeroed,
    /// It replaces a block of so many bytes that could not be resized in place.
    Replacing(usize),
}

/// Pages for a large block, which are not ready for the program yet.
pub struct Draft<'a> {
    run: Run,
    /// Where the block starts in the run, if it is staggered.
    offset: Option<usize>,
    stakes: Option<Verdict<'a>>,
}

/// Where a new block's stakes go.
#[derive(Clone, Copy)]
enum Verdict<'a> {
    Open(&'a Row),
    /// Its kind has too many that are unwritten, so it gets clean pages.
    Clean,
}

pub struct Heap<H: 'static> {
    pub upkeep: Upkeep<H>,
    stakes: &'static Stakes,
    freed: Freed,
}

/// A run of pages can grow where it is, and an object is copied at every step. Above this size a copy
/// costs more than a visit to the page heap, and whole pages waste little.
pub const GROWS_IN_PLACE_ABOVE: usize = if PAGE_SIZE < 8 << 10 { 16 << 10 } else { 2 * PAGE_SIZE };

/// The class that a block of `class` and `size` has once it is resized; `None` if it is then large.
#[inline(always)]
pub fn class_after_resize(
    class: Option<SizeClass>,
    size: usize,
    align: usize,
    new_size: usize,
) -> Option<SizeClass> {
    let new_class = SizeClass::of(new_size, align);
    let stays_small =
        new_size <= GROWS_IN_PLACE_ABOVE || (class.is_some() && (new_size <= size || new_class == class));
    new_class.filter(|_| stays_small)
}

/// A block that is aligned to the kernel's page ends on one too, since advice for it reaches to the end of that page.
#[inline]
pub fn rounded_size(os: &impl Os, size: usize, align: usize) -> usize {
    if align > PAGE_SIZE {
        size.checked_next_multiple_of(align.min(os.page_size())).unwrap_or(size)
    } else {
        size
    }
}

fn alignment(align: usize) -> Pages {
    Pages::within(align).max(Pages::ONE)
}

impl<H: Host> Heap<H> {
    pub const fn new(tiers: Tiers<H>, stakes: &'static Stakes) -> Self {
        Self { upkeep: Upkeep::new(tiers), stakes, freed: Freed::new() }
    }

    #[inline(always)]
    pub fn tiers(&self) -> &Tiers<H> {
        &self.upkeep.tiers
    }

    // Objects of a size class.

    /// Gets an object after a pop missed. The caller then runs [`Upkeep::after_allocation`].
    #[inline(always)]
    pub fn refill(&self, class: SizeClass, fetch: Fetch) -> Option<Taken> {
        let (tiers, lease) = (self.tiers(), self.tiers().lease());
        match tiers.host().cache() {
            // SAFETY: the record is this thread's.
            Some(cache) => unsafe { tiers.per_thread.refill(cache, lease.arena, class, fetch) },
            None => tiers.per_cpu.refill(tiers.host().seat(), lease, class, fetch),
        }
    }

    /// Takes an object after a push missed.
    ///
    /// # Safety
    /// The caller gives up `object`, which was allocated with this class.
    #[inline(always)]
    pub unsafe fn overflow(&self, object: Object, class: SizeClass) {
        let tiers = self.tiers();
        let spill = if tiers.pages.is_falling() { Spill::ToSpans } else { Spill::Batch };
        // SAFETY: as the caller promises, and the record is this thread's.
        unsafe {
            match tiers.host().cache() {
                Some(cache) => tiers.per_thread.overflow(cache, tiers.own_arena(), class, object, spill),
                None => tiers.per_cpu.overflow(tiers.host().seat(), tiers.lease(), class, object, spill),
            }
        }
        self.upkeep.after_free(class.size());
    }

    /// Makes a new object ready for the program: `zeroed` if it should be, and staked if it is long.
    ///
    /// # Safety
    /// The caller alone uses the `block`, which has these contents.
    #[inline(never)] // Its caller refills first, which takes much of the stack.
    pub unsafe fn prepare_object(&self, block: Range<usize>, contents: Contents, zeroed: bool) {
        let Tiers { pages, .. } = self.tiers();
        let verdict = self.verdict(block.len(), zeroed);
        // SAFETY: as the caller promises.
        unsafe {
            let is_clean = matches!(verdict, Some(Verdict::Clean))
                && (contents == Contents::Unknown || Backed(pages.map()).bytes(block.clone()) > 0)
                && contents::clean(pages, block.clone(), zeroed);
            let holding = match contents {
                _ if is_clean => return,
                Contents::Zero => Holding::Zeroes,
                Contents::Unknown if zeroed => Holding::WrittenZeroes,
                Contents::Unknown => Holding::Unknown,
            };
            if holding == Holding::WrittenZeroes {
                pages.os().clear(block.clone());
            }
            if let Some(Verdict::Open(row)) = verdict {
                row.open(pages.os(), pages.map(), block.start, block, holding);
            }
        }
    }

    // Large blocks.

    /// What to do about the resident pages of a new block of `bytes`. `None` leaves them alone.
    #[inline]
    fn verdict(&self, bytes: usize, zeroed: bool) -> Option<Verdict<'_>> {
        let pages = self.tiers().pages;
        if bytes < SPARSE_FROM || !pages.may_release_block(bytes) {
            return None;
        }
        let row = self.row(bytes, zeroed);
        Some(if row.is_full(pages.os(), pages.map()) { Verdict::Clean } else { Verdict::Open(row) })
    }

    #[inline]
    fn row(&self, bytes: usize, zeroed: bool) -> &Row {
        self.stakes.row(self.tiers().own_arena(), Kind::of(bytes, zeroed))
    }

    /// Pages for a block of `size` bytes. `None` means that memory has run out.
    #[inline(never)] // Its frame is gone by the time that `finish` runs upkeep.
    pub fn draft(&self, size: usize, align: usize, purpose: Purpose) -> Option<Draft<'_>> {
        let (arena, zeroed) = (self.tiers().lease().arena, purpose == Purpose::Zeroed);
        let size = rounded_size(self.tiers().host(), size, align);
        let stakes = self.verdict(size, zeroed);
        let filling = match stakes {
            Some(Verdict::Clean) => Filling::Sparse,
            _ => Filling::Unknown { block_bytes: size, zeroed },
        };
        let growing = matches!(purpose, Purpose::Replacing(_));
        // An offset takes a page more. A growing block is worth that sooner, since it seldom reaches its end.
        let is_staggered = align < SMALLEST_PAGE
            && size >= if growing { 4 * PAGE_SIZE } else { MAX_SMALL_SIZE.max(32 * PAGE_SIZE) };
        let attempt = |room: usize, is_staggered: bool| {
            let pages = Pages::holding(room.max(1)) + Pages(is_staggered.into());
            let request = Request { align: alignment(align), growing, filling, ..Request::of(pages) };
            let run = self.tiers().middle.allocate_run(arena, request)?;
            let offset = is_staggered.then(|| stagger(run.span.start(), PAGE_SIZE) & !(align - 1));
            Some(Draft { run, offset, stakes })
        };
        let room = match purpose {
            // Moving to a quarter more keeps growth by small steps linear.
            Purpose::Replacing(from) if from < size => {
                size.max(rounded_size(self.tiers().host(), from + from / 4, align))
            }
            _ => size,
        };
        attempt(room, is_staggered)
            .or_else(|| if is_staggered || room > size { attempt(size, false) } else { None })
    }

    /// Makes a draft the block that it was drafted for.
    #[inline]
    pub fn finish(&self, Draft { run, offset, stakes }: Draft, size: usize, purpose: Purpose) -> SpanRef {
        let (Run { span, backed }, pages) = (run, self.tiers().pages);
        span.set_offset(offset);
        span.set_row(None);
        span.set_state(SpanState::Large);
        let may_have_advice = self.freed.is_unusual(span.pages());
        let is_sparse = matches!(stakes, Some(Verdict::Clean)) && span.origin() == Origin::Heap;
        span.set_marks(Marks {
            may_have_advice,
            was_zero: backed == Pages::ZERO,
            is_sparse,
            is_sampled: false,
        });
        if is_sparse {
            pages.note_sparse(Pages::ZERO, span.pages());
        }
        // First, so that the pages which make room are gone before these are touched.
        self.upkeep.after_allocation(size);
        if span.origin() != Origin::Heap {
            return span;
        }
        let (block, zeroed) = (span.range().addresses(), purpose == Purpose::Zeroed);
        // SAFETY: the run is new, and holds `size` bytes.
        unsafe {
            if is_sparse && backed > Pages::ZERO && contents::clean(pages, block.clone(), zeroed) {
                return span;
            }
            if zeroed && backed > Pages::ZERO {
                contents::clear(pages, run, span.offset() + size);
            }
            let holding = match backed {
                _ if zeroed || backed == Pages::ZERO => Holding::Zeroes,
                _ if backed == span.pages() => Holding::Unknown,
                _ => Holding::OldData,
            };
            if let Some(Verdict::Open(row)) = stakes {
                span.set_row(Some(self.stakes.number(row)));
                row.open(pages.os(), pages.map(), span.block(), span.block()..block.end, holding);
            }
        }
        span
    }

    /// Undoes any advice and protections for the pages that a block is giving up. A larger page of the kernel's may
    /// lie partly in what it keeps. That is undone too, or it would reach the next block there for good.
    #[inline]
    fn reset_advice(&self, span: SpanRef, kept: Pages) {
        if span.marks().may_have_advice && span.origin() == Origin::Heap && kept < span.pages() {
            let os = self.tiers().host();
            let given_up = span.range().split_at(kept).1.addresses();
            let start = (given_up.start - given_up.start % os.page_size()).max(span.address());
            let pages = os.whole_pages(start..given_up.end);
            os.reset_advice(pages.start, pages.len());
            os.advise_huge(pages.start, pages.len(), false);
            self.freed.note(span.pages(), kept);
        }
    }

    /// # Safety
    /// The span is held and was a large block, whose pages the caller gives up.
    #[inline]
    pub unsafe fn free_large(&self, span: SpanRef) {
        self.reset_advice(span, Pages::ZERO);
        if let Some(number) = span.row() {
            self.stakes.numbered(number).note_freed(self.tiers().host(), span.block());
        }
        if span.marks().is_sparse {
            self.tiers().pages.note_sparse(span.pages(), Pages::ZERO);
        }
        let bytes = span.pages().bytes();
        // SAFETY: as the caller promises.
        unsafe { self.tiers().middle.deallocate_run(span) };
        self.upkeep.after_free(bytes);
    }

    /// Makes a large block hold `size` bytes without copying, if it can. One with its own mapping may move.
    ///
    /// # Safety
    /// The caller alone uses the block, which is aligned to `align`, and gives up its bytes from `size` on.
    pub unsafe fn resize_large(&self, span: SpanRef, size: usize, align: usize) -> bool {
        let (before, pages) = (span.pages(), span.pages_for(rounded_size(self.tiers().host(), size, align)));
        let was_at = span.block()..span.range().addresses().end;
        self.reset_advice(span, pages);
        let resize = |pages| {
            // SAFETY: as the caller promises.
            pages <= Pages::MAX && unsafe { self.tiers().middle.resize_run(span, pages, alignment(align)) }
        };
        // Each step of a mapping's growth is a system call, so it takes long ones.
        let stride = before + before / 8;
        let strides = span.origin() == Origin::OwnMapping && before < pages && pages < stride;
        if !((strides && resize(stride)) || resize(pages)) {
            return false;
        }
        if span.marks().is_sparse {
            self.tiers().pages.note_sparse(before, span.pages());
        }
        if pages <= before {
            self.upkeep.after_free((before - pages).bytes());
            return true;
        }
        self.upkeep.after_allocation((pages - before).bytes());
        if span.origin() == Origin::Heap {
            // SAFETY: the program has not seen the new pages yet.
            unsafe { self.prepare_growth(span, before) };
        } else if span.block() != was_at.start {
            self.stakes.follow(self.tiers().host(), self.tiers().own_arena(), was_at, span.block());
        }
        true
    }

    /// Does for the pages that a block has gained what [`Self::finish`] does for a new block's.
    ///
    /// # Safety
    /// The caller alone uses the pages after the first `before`, and needs none of their contents.
    unsafe fn prepare_growth(&self, span: SpanRef, before: Pages) {
        if span.marks().may_have_advice {
            self.freed.note(before, span.pages());
        } else if self.freed.is_unusual(span.pages()) {
            span.set_marks(Marks { may_have_advice: true, ..span.marks() });
        }
        let (pages, gained) = (self.tiers().pages, span.range().split_at(before).1.addresses());
        // SAFETY: as the caller promises.
        unsafe {
            match self.verdict(span.pages().bytes(), false) {
                Some(Verdict::Open(row)) => {
                    row.open(pages.os(), pages.map(), span.block(), gained, Holding::Unknown)
                }
                Some(Verdict::Clean) => {
                    if !span.marks().is_sparse {
                        span.set_marks(Marks { is_sparse: true, ..span.marks() });
                        pages.note_sparse(Pages::ZERO, span.pages());
                    }
                    contents::clean(pages, gained, false);
                }
                None => {}
            }
        }
    }

    /// Copies a block to the new one that replaces it, as far as both reach. Untouched pages stay so, and pages that
    /// only the copy has written stay staked. With `to_is_zero` the new block reads as zero.
    ///
    /// # Safety
    /// The caller alone uses both blocks, and the new one was made ready just now.
    pub unsafe fn copy(&self, from: Range<usize>, to: Range<usize>, to_is_zero: bool) {
        let (os, copied) = (self.tiers().host(), from.start..from.start + from.len().min(to.len()));
        // SAFETY: as the caller promises.
        unsafe {
            if to.len() >= SPARSE_FROM {
                self.row(to.len(), false).expect_copy(os, copied.clone(), to.start);
            }
            contents::copy(os, from.start, to.start, copied.len(), to_is_zero);
        }
        if copied.len() >= SPARSE_FROM {
            self.stakes.follow(os, self.tiers().own_arena(), copied, to.start);
        }
    }
}
