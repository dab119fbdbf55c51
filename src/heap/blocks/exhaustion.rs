//! What an allocation does when memory has run out.

use crate::heap::instance::PAGE_HEAP;
use crate::heap::refusal::note_refusal;
use crate::heap::upkeep::caches;
use crate::metadata::pages::Pages;
use crate::system::syscall::{Errno, set_errno};

/// Runs `attempt`, which needs `pages` for a block of `bytes`. If it fails, empties the caches and
/// runs it again; then sets `errno`.
#[inline(always)]
pub fn or_after_reclaiming<T>(
    bytes: usize,
    pages: Pages,
    mut attempt: impl FnMut() -> Option<T>,
) -> Option<T> {
    let mut reclaimed = false;
    loop {
        match attempt() {
            None if !reclaimed => caches::empty_all(),
            None => return give_up(bytes, pages).and(None),
            found => return found,
        };
        reclaimed = true;
    }
}

#[cold]
fn give_up(bytes: usize, pages: Pages) -> Option<()> {
    if !PAGE_HEAP.hard_limit_admits(pages) {
        note_refusal(bytes);
    }
    out_of_memory();
    None
}

/// Null, with `errno` set as C callers expect.
#[cold]
pub fn out_of_memory() -> *mut u8 {
    set_errno(Errno(libc::ENOMEM));
    core::ptr::null_mut()
}
