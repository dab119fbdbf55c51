//! Clearing and copying long blocks, without touching pages that need not be resident.

use core::ops::Range;

use crate::back::density::is_mostly;
use crate::back::page_heap::PageHeap;
use crate::back::request::Run;
use crate::back::tuning::SPARSE_FROM;
use crate::metadata::backed::Backed;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// Releases the kernel's pages inside a part of a block. If it must be `zeroed`, all of it is after true. False
/// leaves zero whatever was.
///
/// # Safety
/// The caller alone uses the range, needs none of its contents, and holds no lock.
#[cold]
pub unsafe fn clean(heap: &PageHeap<impl Os>, range: Range<usize>, zeroed: bool) -> bool {
    let (os, pages) = (heap.os(), heap.os().whole_pages(range.clone()));
    // SAFETY: all of this stays inside the caller's range.
    unsafe {
        let release = || heap.release_within_span(pages.clone(), &(0..0));
        if pages.is_empty() || !zeroed {
            return !pages.is_empty() && release();
        }
        // Some sandboxes report success and do nothing, which this word would show.
        os.store(pages.start, 1);
        if !release() || os.load(pages.start) != 0 {
            os.store(pages.start, 0);
            return false;
        }
        for end in [range.start..pages.start, pages.end..range.end] {
            if end.clone().step_by(8).any(|word| os.load(word) != 0) {
                os.clear(end);
            }
        }
    }
    true
}

/// Makes the first `bytes` of a new run zero, and leaves its bits telling which pages are backed. The kernel clears
/// what the run's last user left mostly untouched.
///
/// # Safety
/// The caller alone uses the run, which has that many bytes, and holds no lock.
pub unsafe fn clear(heap: &PageHeap<impl Os>, run: Run, bytes: usize) {
    let (os, bits, whole) = (heap.os(), Backed(heap.map()), run.span.range().addresses());
    // SAFETY: all of this stays inside the caller's run.
    let clear = |stretch: Range<usize>| unsafe {
        let may_release = stretch.len() >= SPARSE_FROM && heap.may_release_block(bytes);
        if may_release
            && !is_mostly(stretch.clone(), |page| !os.is_clear(page))
            && clean(heap, stretch.clone(), true)
        {
            bits.clear(os.whole_pages(stretch));
        } else {
            os.clear(stretch.start..stretch.end.min(whole.start + bytes).max(stretch.start));
            bits.set(stretch);
        }
    };
    if run.backed == run.span.pages() {
        clear(whole.clone());
    } else {
        bits.stretches(whole.clone()).for_each(clear);
    }
}

/// Copies a block to a new one, and passes over the pages that are zero in both. With `to_is_zero` all of the
/// new one's are.
///
/// # Safety
/// The caller alone uses both blocks, which do not overlap. They hold `bytes`, and are aligned to 8.
pub unsafe fn copy(os: &impl Os, from: usize, to: usize, bytes: usize, to_is_zero: bool) {
    let first_page = if bytes < 4 * SMALLEST_PAGE { bytes } else { to.next_multiple_of(SMALLEST_PAGE) - to };
    let mut pending = 0;
    // SAFETY: as the caller promises.
    unsafe {
        for offset in (0..(bytes - first_page) / SMALLEST_PAGE).map(|page| first_page + page * SMALLEST_PAGE)
        {
            if os.is_clear(from + offset) && (to_is_zero || os.is_clear(to + offset)) {
                os.copy(from + pending, to + pending, offset - pending);
                pending = offset + SMALLEST_PAGE;
            }
        }
        let last_page = bytes - (bytes - first_page) % SMALLEST_PAGE;
        let is_zero = |block: usize| (last_page..bytes).step_by(8).all(|offset| os.load(block + offset) == 0);
        let end = if is_zero(from) && (to_is_zero || is_zero(to)) { last_page } else { bytes };
        os.copy(from + pending, to + pending, end - pending);
    }
}
