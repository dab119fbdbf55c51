//! Clearing and copying long blocks, without touching pages that need not be resident.

use core::ops::Range;

use super::request::Run;
use super::tuning::SPARSE_FROM;
use crate::metadata::backed::Backed;
use crate::metadata::span::Origin;
use crate::system::memory::{Os, SMALLEST_PAGE};

/// A block is looked at in this many places, and is *filled* if more than half of them hold data.
const PLACES: usize = 8;
/// Where a page is probed. Both halves of a word are among these, and no short stride joins them.
const PROBED: [usize; 6] = [0, 4, 1032, 1556, 2592, 3644];

/// Whether `has_data` holds for most of the pages at even steps through a block.
fn is_mostly(block: Range<usize>, has_data: impl Fn(usize) -> bool) -> bool {
    let step = block.len() / PLACES;
    let pages = (0..PLACES).map(|place| (block.start + step * place + step / 2) & !(SMALLEST_PAGE - 1));
    pages.filter(|&page| !has_data(page.max(block.start))).nth(PLACES / 2 - 1).is_none()
}

/// Whether a block that the program may be using, or may have protected, is filled.
pub fn looks_filled(os: &impl Os, block: Range<usize>) -> bool {
    is_mostly(block, |page| PROBED.iter().any(|offset| os.holds_data(page + offset)))
}

/// # Safety
/// The caller alone uses the page at this address.
#[inline]
unsafe fn is_zero(page: usize) -> bool {
    // SAFETY: as the caller promises. A volatile read takes whatever bits an earlier block left.
    (0..SMALLEST_PAGE / 8).all(|word| unsafe { (page as *const u64).add(word).read_volatile() } == 0)
}

/// Makes the first `bytes` of a new run zero. With `may_release`, the kernel clears what the run's last
/// user left mostly untouched.
///
/// # Safety
/// The caller alone uses the run, which has that many bytes, and holds no lock.
pub(super) unsafe fn clear(os: &impl Os, bits: Backed, run: Run, bytes: usize, may_release: bool) {
    let Range { start, end } = run.span.range().addresses();
    // SAFETY: all of this stays inside the caller's run.
    let clear = |stretch: Range<usize>| unsafe {
        let first = stretch.start as *mut u8;
        if may_release
            && stretch.len() >= SPARSE_FROM.bytes()
            && !is_mostly(stretch.clone(), |page| !is_zero(page))
        {
            // Some sandboxes report success and do nothing, which this byte would show.
            first.write_volatile(1);
            if os.return_pages(stretch.start, stretch.len()) && first.read_volatile() == 0 {
                return;
            }
        }
        first.write_bytes(0, stretch.end.min(start + bytes).saturating_sub(stretch.start));
    };
    if run.backed == run.span.pages() || run.span.origin() != Origin::Heap {
        clear(start..start + run.backed.bytes());
    } else {
        bits.stretches(start..end).for_each(clear);
    }
}

/// Copies a block to a new large one, and passes over the pages that are zero in both. With `to_is_zero`
/// all of the new one's are.
///
/// # Safety
/// The caller alone uses both blocks, which hold `bytes` and do not overlap.
pub unsafe fn copy(from: *const u8, to: *mut u8, bytes: usize, to_is_zero: bool) {
    let mut pending = 0;
    // SAFETY: as the caller promises. Blocks this long are aligned to a page.
    unsafe {
        let whole_pages = if bytes < SPARSE_FROM.bytes() / 4 || !from.addr().is_multiple_of(SMALLEST_PAGE) {
            0
        } else {
            bytes / SMALLEST_PAGE
        };
        for offset in (0..whole_pages).map(|page| page * SMALLEST_PAGE) {
            if is_zero(from.addr() + offset) && (to_is_zero || is_zero(to.addr() + offset)) {
                to.add(pending).copy_from_nonoverlapping(from.add(pending), offset - pending);
                pending = offset + SMALLEST_PAGE;
            }
        }
        to.add(pending).copy_from_nonoverlapping(from.add(pending), bytes - pending);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::memory::Linux;

    #[test]
    fn a_table_looks_filled_whichever_field_of_its_entries_is_set() {
        for entry in [8, 16] {
            for field in (0..entry).step_by(4) {
                let table: Vec<u32> = (0..1 << 18).map(|word| u32::from(word * 4 % entry == field)).collect();
                let block = table.as_ptr_range();
                assert!(looks_filled(&Linux, block.start.addr()..block.end.addr()), "{field} of {entry}");
            }
        }
    }
}
