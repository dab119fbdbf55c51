//! Blocks that are whole runs of pages.

use crate::back::release::Urgency;
use crate::back::runs::Request;
use crate::heap::control;
use crate::heap::instance::{PAGE_HEAP, PAGE_MAP, RUN_CACHE};
use crate::heap::start::started;
use crate::heap::upkeep::thread as upkeep_thread;
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::{SpanRef, SpanState};
use crate::system::message::corrupt;

/// What the caller wants of a new block, beyond its size and alignment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Plain,
    Zeroed,
    /// It replaces a block that could not grow in place.
    Growing,
}

fn alignment(align: usize) -> Pages {
    Pages::within(align).max(Pages::ONE)
}

/// Null when memory has run out.
#[inline(always)]
pub fn allocate(size: usize, align: usize, purpose: Purpose) -> *mut u8 {
    allocate_with_room(size, size, align, purpose)
}

/// As [`allocate`], for a block that can grow to `room` bytes where it is.
#[inline(never)]
pub fn allocate_with_room(size: usize, room: usize, align: usize, purpose: Purpose) -> *mut u8 {
    started();
    let pages = Pages::holding(room).max(Pages::ONE);
    let request = Request { pages, align: alignment(align), growing: purpose == Purpose::Growing };
    if request.pages.max(request.align) > Pages::MAX {
        return control::out_of_memory();
    }
    let Some(run) = control::or_after_reclaiming(room, || RUN_CACHE.allocate(&PAGE_HEAP, request)) else {
        return core::ptr::null_mut();
    };
    run.span.set_state(SpanState::Large);
    if purpose == Purpose::Zeroed {
        // SAFETY: the run is new, and holds `size` bytes.
        unsafe { PAGE_HEAP.zero(run, size) };
    } else {
        PAGE_HEAP.expect_dense(run.span);
    }
    upkeep_thread::note_allocation(room);
    hand_out(run.span, size)
}

/// Shows the observers that the program holds a block of `_size` bytes.
#[inline(always)]
fn hand_out(span: SpanRef, _size: usize) -> *mut u8 {
    let block = span.address() as *mut u8;
    #[cfg(feature = "checked")]
    crate::heap::blocks::checked::enter(block, span.pages().bytes());
    #[cfg(feature = "profiling")]
    crate::heap::sampling::note_large(block, _size);
    // After the sample, so that a profile written here shows this block.
    crate::heap::evidence::note_size(PAGE_HEAP.backed().bytes());
    block
}

/// Undoes [`hand_out`], before any other thread can be given the address.
#[inline(always)]
fn take_back(_block: *mut u8) {
    #[cfg(feature = "checked")]
    crate::heap::blocks::checked::strike(_block, None);
    #[cfg(feature = "profiling")]
    crate::heap::sampling::forget(_block);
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
    let span = span_of(block);
    if !span.reclaim_large() {
        corrupt("double free of a large block", block.addr());
    }
    take_back(block);
    // SAFETY: the span is held, and the caller gives up its pages.
    unsafe { RUN_CACHE.deallocate(&PAGE_HEAP, span) };
    upkeep_thread::note_free();
}

/// Called once resizing has moved a block of `size` bytes. A block that keeps growing never fits the
/// runs that it left, and they add up to five times its size long before upkeep sees them unused.
pub fn release_outgrown(size: usize) {
    const WORTH_FAULTING_AGAIN: usize = 32 << 20;
    if size > WORTH_FAULTING_AGAIN {
        PAGE_HEAP.release(Pages::within(size), Urgency::Routine);
    }
}

/// Makes a block hold `size` bytes without copying, and gives its address; `None` if it cannot.
///
/// # Safety
/// The caller alone uses `block`, a large one aligned to `align`, and gives up its bytes from
/// `size` on.
pub unsafe fn resize(block: *mut u8, size: usize, align: usize) -> Option<*mut u8> {
    let (span, pages) = (span_of(block), Pages::holding(size).max(Pages::ONE));
    let before = span.pages();
    take_back(block);
    // Spare pages up to a quarter are kept: they may be there for the block to grow into.
    if pages > before || pages + pages / 4 + Pages::ONE < before {
        // SAFETY: as the caller promises.
        let resized = pages <= Pages::MAX && unsafe { PAGE_HEAP.resize(span, pages, alignment(align)) };
        if pages < before {
            upkeep_thread::note_free();
        } else if resized {
            upkeep_thread::note_allocation((pages - before).bytes());
        } else {
            // Any sample stays ended, since the caller is about to move the block.
            #[cfg(feature = "checked")]
            crate::heap::blocks::checked::enter(block, before.bytes());
            return None;
        }
    }
    Some(hand_out(span, size))
}
