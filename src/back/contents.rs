//! Clearing and copying long blocks, without touching pages that need not be resident.

use core::ops::Range;

use super::request::Run;
use super::tuning::SPARSE_FROM;
use crate::metadata::backed::Backed;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// A block is looked at in this many places, and is *filled* if more than half of them hold data.
const PLACES: usize = 8;
/// Where a page is probed. Both halves of a word are among these, and no short stride joins them.
const PROBED: [usize; 6] = [0, 4, 1032, 1556, 2592, 3644];

/// A number below `bound` that no layout of the program's follows, and is the same for the same `address`. The
/// heap's place is random, so it differs from run to run.
#[inline]
pub(super) fn scatter(address: usize, bound: usize) -> usize {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = u64::from(address as u32).wrapping_mul(ODD);
    ((((mixed ^ mixed >> 32).wrapping_mul(ODD) >> 32) * bound as u64) >> 32) as usize
}

/// Whether `has_data` holds for most of some pages: a random one in each eighth of a block.
fn is_mostly(block: Range<usize>, has_data: impl Fn(usize) -> bool) -> bool {
    let count = block.len() / SMALLEST_PAGE;
    let pages = (0..PLACES).map(|place| (count * place + scatter(block.start + place, count)) / PLACES);
    pages.filter(|&page| !has_data(block.start + page * SMALLEST_PAGE)).nth(PLACES / 2 - 1).is_none()
}

/// Whether a block that the program may be using, or may have protected, is filled.
pub fn looks_filled(os: &impl Os, block: Range<usize>) -> bool {
    is_mostly(block, |page| PROBED.iter().any(|offset| os.word_holds(page + offset, 0) == Some(false)))
}

/// Has the kernel clear a range, and writes only what shares a page of the kernel's with something else. False
/// makes nothing that was zero otherwise.
///
/// # Safety
/// The caller alone uses the range, and holds no lock.
pub(super) unsafe fn clear_by_release(os: &impl Os, range: Range<usize>) -> bool {
    let pages = os.whole_pages(range.clone());
    if pages.is_empty() {
        return false;
    }
    // SAFETY: all of this stays inside the caller's range.
    unsafe {
        // Some sandboxes report success and do nothing, which this word would show.
        os.store(pages.start, 1);
        if !os.return_pages(pages.start, pages.len()) || os.load(pages.start) != 0 {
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

/// Makes a new run zero up to the address `end`, and leaves its bits telling which pages are backed. With
/// `may_release`, the kernel clears what the run's last user left mostly untouched.
///
/// # Safety
/// The caller alone uses the run, which reaches that far, and holds no lock.
pub(super) unsafe fn clear(os: &impl Os, bits: Backed, run: Run, end: usize, may_release: bool) {
    // SAFETY: all of this stays inside the caller's run.
    let clear = |stretch: Range<usize>| unsafe {
        let is_sparse =
            || stretch.len() >= SPARSE_FROM && !is_mostly(stretch.clone(), |page| !os.is_clear(page));
        if may_release && is_sparse() && clear_by_release(os, stretch.clone()) {
            bits.clear(os.whole_pages(stretch));
        } else {
            os.clear(stretch.start..stretch.end.min(end).max(stretch.start));
            bits.set(stretch);
        }
    };
    let whole = run.span.range().addresses();
    if run.backed == run.span.pages() {
        clear(whole);
    } else {
        bits.stretches(whole).for_each(clear);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::memory::Linux;

    fn is_filled(table: &[u32]) -> bool {
        looks_filled(&Linux, table.as_ptr().addr()..table.as_ptr_range().end.addr())
    }

    #[test]
    fn a_table_looks_filled_whichever_field_of_its_entries_is_set() {
        for entry in [8, 16] {
            for field in (0..entry).step_by(4) {
                let table: Vec<u32> = (0..1 << 18).map(|word| u32::from(word * 4 % entry == field)).collect();
                assert!(is_filled(&table), "{field} of {entry}");
            }
        }
    }

    #[test]
    fn a_slab_whose_slots_are_barely_used_does_not_look_filled() {
        for slots in [4, 8, 16] {
            let slab: Vec<u32> =
                (0..1 << 22).map(|word| u32::from(word % ((1 << 22) / slots) < 1000)).collect();
            assert!(!is_filled(&slab), "{slots} slots");
        }
    }
}
