//! What an allocation does when memory has run out.

use crate::heap::instance::{HEAP, PAGE_HEAP};
use crate::heap::refusal::note_refusal;
use crate::metadata::pages::Pages;
use crate::system::local::local;
use crate::system::syscall::{Errno, set_errno};

/// Runs `attempt`, which needs `pages` for a block of `bytes`. If it fails, reclaims what could help and
/// runs it again; then sets `errno`.
#[inline(always)]
pub fn or_after_reclaiming<T>(
    bytes: usize,
    pages: Pages,
    mut attempt: impl FnMut() -> Option<T>,
) -> Option<T> {
    let mut failures = 0;
    loop {
        match attempt() {
            None if reclaim(pages, failures) => failures += 1,
            None => return give_up(bytes, pages).and(None),
            found => return found,
        }
    }
}

/// Takes the next step to make room for `pages`. False if there is none, as for an absurd request.
#[cold]
#[inline(never)]
fn reclaim(pages: Pages, failures: u32) -> bool {
    match failures {
        0 if PAGE_HEAP.could_ever_serve(pages) => HEAP.tiers().empty_all(),
        1 if PAGE_HEAP.hard_limit_admits(pages) && !local().is_in_libc.get() => {
            PAGE_HEAP.give_up_address_space()
        }
        _ => return false,
    }
    true
}

#[cold]
#[inline(never)]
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
