//! Blocks that are whole runs of pages.

use super::exhaustion::{or_after_reclaiming, out_of_memory};
use crate::heap::instance::{HEAP, PAGE_MAP};
use crate::heap::observers::blocks::{hand_out_large, keep_large, resize_large, take_back_large};
use crate::heap::start::bound_thread;
use crate::heap::whole::Purpose;
use crate::metadata::granules::Mismatch;
use crate::metadata::pages::{PAGE_SIZE, PageId, Pages};
use crate::metadata::size_class::CACHE_LINE;
use crate::metadata::span::{SpanRef, SpanState};
use crate::metadata::span_holes::{self, Holes};
use crate::system::memory::SMALLEST_PAGE;
use crate::system::message::corrupt;

/// Null when memory has run out.
#[inline(never)]
pub fn allocate(size: usize, align: usize, purpose: Purpose) -> *mut u8 {
    bound_thread();
    let pages = Pages::holding(size).max(Pages::ONE);
    if pages.max(Pages::within(align)) > Pages::MAX {
        return out_of_memory();
    }
    match or_after_reclaiming(size, pages, || HEAP.draft(size, align, purpose)) {
        Some(draft) => hand_out_large(HEAP.finish(draft, size, purpose), size),
        None => core::ptr::null_mut(),
    }
}

/// The span of a large block that the program holds. Aborts if there is none.
#[inline]
pub fn span_of(block: *mut u8) -> SpanRef {
    let address = block.addr();
    match PAGE_MAP.span_at(PageId::containing(address)) {
        Some(span) if span.state() == SpanState::Large && span.block() == address => span,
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
        Some(_) if address % PAGE_SIZE < SMALLEST_PAGE && address.is_multiple_of(CACHE_LINE) => {
            "double free of a large block"
        }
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
    take_back_large(span);
    // SAFETY: the span is held, and the caller gives up its pages.
    unsafe { HEAP.free_large(span) };
}

/// Gives a block back to the program with a new size that its pages already hold.
#[inline(always)]
pub fn keep(block: *mut u8, size: usize) -> *mut u8 {
    resize_large(block, || span_of(block), size);
    block
}

/// Makes a block hold `size` bytes without copying, and gives its address; `None` if it cannot.
///
/// # Safety
/// The caller alone uses `block`, a large one aligned to `align`, and gives up its bytes from
/// `size` on.
pub unsafe fn resize(block: *mut u8, size: usize, align: usize) -> Option<*mut u8> {
    bound_thread();
    let span = span_of(block);
    take_back_large(span);
    // SAFETY: as the caller promises.
    if unsafe { HEAP.resize_large(span, size, align) } {
        return Some(hand_out_large(span, size));
    }
    keep_large(span);
    None
}
