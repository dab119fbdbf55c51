//! Blocks that are whole runs of pages.

use super::advice::Freed;
use super::exhaustion::{or_after_reclaiming, out_of_memory};
use crate::back::contents;
use crate::back::request::{Filling, Request};
use crate::heap::instance::{MIDDLE, PAGE_HEAP, PAGE_MAP};
use crate::heap::start::bound_thread;
use crate::heap::{threads, upkeep};
use crate::metadata::granules::Mismatch;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span::{Origin, SpanRef, SpanState};
use crate::metadata::span_holes::{self, Holes};
use crate::metadata::span_notes::Marks;
use crate::system::message::corrupt;

static FREED: Freed = Freed::new();

/// What the caller wants of a new block, beyond its size and alignment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Plain,
    Zeroed,
    /// It replaces a block that could not grow in place: one of `from` bytes, `filled` or not.
    Growing {
        from: usize,
        filled: bool,
    },
}

fn alignment(align: usize) -> Pages {
    Pages::within(align).max(Pages::ONE)
}

fn request(size: usize, room: usize, align: usize, purpose: Purpose) -> Request {
    let filling = match purpose {
        Purpose::Growing { filled: true, .. } => Filling::Dense,
        _ => Filling::Unknown { block_bytes: size, zeroed: purpose == Purpose::Zeroed },
    };
    let growing = matches!(purpose, Purpose::Growing { .. });
    Request { align: alignment(align), growing, filling, ..Request::of(Pages::holding(room).max(Pages::ONE)) }
}

/// Null when memory has run out.
#[inline(never)]
pub fn allocate(size: usize, align: usize, purpose: Purpose) -> *mut u8 {
    let (local, exact) = (bound_thread(), request(size, size, align, purpose));
    if exact.pages.max(exact.align) > Pages::MAX {
        return out_of_memory();
    }
    let attempt = |request| MIDDLE.allocate_run(threads::lease(local).arena, request);
    // Moving to a quarter more keeps growth by small steps linear.
    let roomy = match purpose {
        Purpose::Growing { from, .. } if from < size && size < from + from / 4 => {
            attempt(request(size, from + from / 4, align, purpose))
        }
        _ => None,
    };
    let Some(run) = roomy.or_else(|| or_after_reclaiming(size, exact.pages, || attempt(exact))) else {
        return core::ptr::null_mut();
    };
    run.span.set_state(SpanState::Large);
    let (may_have_advice, was_zero) = (FREED.is_unusual(run.span.pages()), run.backed == Pages::ZERO);
    run.span.set_marks(Marks { may_have_advice, was_zero, is_sampled: false });
    // First, so that the pages which make room are gone before these are touched.
    upkeep::after_allocation(size);
    if purpose == Purpose::Zeroed && !was_zero {
        // SAFETY: the run is new, and holds `size` bytes.
        unsafe { PAGE_HEAP.clear(run, size) };
    }
    hand_out(run.span, size)
}

/// Shows the observers that the program holds a block of `_size` bytes.
#[inline(always)]
fn hand_out(span: SpanRef, _size: usize) -> *mut u8 {
    let block = span.address() as *mut u8;
    #[cfg(feature = "checked")]
    super::checked::enter(block, span.pages().bytes());
    #[cfg(feature = "profiling")]
    if crate::heap::profiling::sample_large(block, _size) {
        span.set_marks(Marks { is_sampled: true, ..span.marks() });
    }
    // After the sample, so that a profile written here shows this block.
    #[cfg(feature = "profiling")]
    crate::heap::profiling::files::after_miss();
    block
}

/// Undoes [`hand_out`], before any other thread can be given the address.
#[inline(always)]
fn take_back(_span: SpanRef) {
    #[cfg(feature = "checked")]
    super::checked::strike(_span.address() as *mut u8, None);
    #[cfg(feature = "profiling")]
    if _span.marks().is_sampled {
        _span.set_marks(Marks { is_sampled: false, .._span.marks() });
        crate::heap::profiling::profiler::forget(_span.address());
    }
}

/// Undoes any advice for the pages that a block is giving up.
#[inline]
fn reset_advice(span: SpanRef, kept: Pages) {
    if span.marks().may_have_advice && span.origin() == Origin::Heap && kept < span.pages() {
        PAGE_HEAP.reset_advice(PageRange::between(span.start() + kept, span.range().end()));
        FREED.note(span.pages(), kept);
    }
}

/// Marks a block that has grown in place from `before`, if its new length is unusual.
fn mark_grown(span: SpanRef, before: Pages) {
    if span.origin() == Origin::Heap && span.marks().may_have_advice {
        FREED.note(before, span.pages());
    } else if FREED.is_unusual(span.pages()) {
        span.set_marks(Marks { may_have_advice: true, ..span.marks() });
    }
}

/// The span of a large block that the program holds. Aborts if there is none.
#[inline]
pub fn span_of(block: *mut u8) -> SpanRef {
    let address = block.addr();
    match PAGE_MAP.span_at(PageId::containing(address)) {
        Some(span) if span.address() == address && span.state() == SpanState::Large => span,
        found => reject(address, found),
    }
}

#[cold]
fn reject(address: usize, found: Option<SpanRef>) -> ! {
    let is_inside =
        |span: SpanRef| span.state() == SpanState::Large && span.range().addresses().contains(&address);
    let what = match found {
        Some(span) if span.is_mixed_in(span.arena()) && span.range().addresses().contains(&address) => {
            let object = Holes::of(&PAGE_MAP, span)
                .and_then(|holes| holes.bits().rest_of_object(address - span.address()));
            span_holes::reject(object.map_or(Mismatch::Free, |_| Mismatch::Interior), address)
        }
        Some(span) if is_inside(span) => "free of a pointer into the middle of a block",
        // A freed block's record may since have merged with others, or been used again.
        Some(_) if PageId::containing(address).address() == address => "double free of a large block",
        _ => "free of a pointer that this allocator did not give out",
    };
    corrupt(what, address)
}

/// # Safety
/// The caller gives up `block`. A pointer that is not a large block aborts, if that can be told.
#[inline(never)]
pub unsafe fn free(block: *mut u8) {
    bound_thread();
    let span = span_of(block);
    if !span.reclaim_large() {
        corrupt("double free of a large block", block.addr());
    }
    take_back(span);
    reset_advice(span, Pages::ZERO);
    let bytes = span.pages().bytes();
    // SAFETY: the span is held, and the caller gives up its pages.
    unsafe { MIDDLE.deallocate_run(span) };
    upkeep::after_free(bytes);
}

/// What a large block of `size` bytes needs of the one that replaces it to hold `new_size`.
pub fn purpose_of_successor(block: *mut u8, size: usize, new_size: usize) -> Purpose {
    // A mapping of its own only takes advice, so room that is never used costs nothing there. The
    // block that leaves is then the best sign of how it will be used.
    let gets_mapping = PAGE_HEAP.maps_apart(Pages::holding(new_size)) && size >= new_size / 4;
    Purpose::Growing {
        from: size,
        filled: gets_mapping && contents::looks_filled(PAGE_HEAP.os(), block.addr()..block.addr() + size),
    }
}

/// Copies `bytes` to a large block that has just been allocated, and leaves untouched pages so.
///
/// # Safety
/// The caller alone uses both blocks, which hold that many bytes.
pub unsafe fn copy_to_new(from: *const u8, new: *mut u8, bytes: usize) {
    // SAFETY: as the caller promises.
    unsafe { contents::copy(from, new, bytes, span_of(new).marks().was_zero) }
}

/// Whether a block can hold `size` bytes as it is. Spare pages up to a quarter are kept: they may be
/// there for the block to grow into.
#[inline]
pub fn has_room(block: *mut u8, size: usize) -> bool {
    let pages = Pages::holding(size);
    (pages..=pages + pages / 4 + Pages::ONE).contains(&span_of(block).pages())
}

/// Gives a block back to the program with a new size that its pages already hold.
#[inline(always)]
pub fn keep(block: *mut u8, _size: usize) -> *mut u8 {
    #[cfg(feature = "profiling")]
    if span_of(block).marks().is_sampled {
        crate::heap::profiling::profiler::resize(block.addr(), _size);
    }
    block
}

/// Makes a block hold `size` bytes without copying, and gives its address; `None` if it cannot.
///
/// # Safety
/// The caller alone uses `block`, a large one aligned to `align`, and gives up its bytes from
/// `size` on.
pub unsafe fn resize(block: *mut u8, size: usize, align: usize) -> Option<*mut u8> {
    bound_thread();
    let (span, pages) = (span_of(block), Pages::holding(size).max(Pages::ONE));
    let before = span.pages();
    take_back(span);
    reset_advice(span, pages);
    // SAFETY: as the caller promises.
    let resize = |pages| pages <= Pages::MAX && unsafe { MIDDLE.resize_run(span, pages, alignment(align)) };
    // Each step of a mapping's growth is a system call, so it takes long ones.
    let stride = before + before / 8;
    let strides = span.origin() == Origin::OwnMapping && (before..stride).contains(&pages);
    let resized = (strides && resize(stride)) || resize(pages);
    if pages <= before {
        upkeep::after_free((before - pages).bytes());
    } else if resized {
        mark_grown(span, before);
        upkeep::after_allocation((pages - before).bytes());
    } else {
        // Any sample stays ended, since the caller is about to move the block.
        #[cfg(feature = "checked")]
        super::checked::enter(block, span.pages().bytes());
        return None;
    }
    Some(hand_out(span, size))
}
