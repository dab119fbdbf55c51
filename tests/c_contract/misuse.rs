//! Wrong frees, which abort with one line.

use std::os::unix::process::ExitStatusExt;

use super::stranded::{lent_block, strand_memory};
use crate::*;

/// Requires `misuse` to abort the process with one line that holds `message`.
#[track_caller]
fn assert_aborts(message: &str, misuse: impl Fn()) {
    let without_core_dump = || {
        nix::sys::prctl::set_dumpable(false).unwrap();
        misuse();
    };
    for outcome in on_the_c_heap(without_core_dump) {
        assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
        let line = outcome.stderr;
        assert!(
            line.lines().count() == 1 && line.starts_with("rseq-alloc: ") && line.contains(message),
            "{line}"
        );
    }
}

#[test]
fn freeing_a_foreign_pointer_aborts_with_one_line() {
    // SAFETY: the allocator rejects the pointer before it touches anything.
    assert_aborts("did not give out", || unsafe { c::free([0u8; 64].as_mut_ptr().cast()) });
}

#[test]
fn resizing_a_pointer_from_beyond_the_address_space_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("did not give out", || _ = unsafe { c::realloc(usize::MAX as _, 10) });
}

#[test]
fn freeing_a_large_block_twice_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        let block = c::malloc(MIB);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn freeing_a_small_block_twice_in_a_row_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        // A free on another CPU would go to another cache.
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let block = c::malloc(48);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn a_write_past_the_last_object_of_a_span_aborts_before_its_bitmap_is_trusted() {
    // SAFETY: as above.
    assert_aborts("a write past the end of a block", || unsafe {
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let blocks: Vec<_> = (0..100_000).map(|_| c::malloc(16)).collect();
        for pair in blocks[25_000..75_000].windows(2).filter(|pair| pair[1].addr() != pair[0].addr() + 16) {
            pair[0].cast::<u8>().add(16).write_volatile(0);
        }
        blocks.iter().step_by(2).for_each(|&block| c::free(block));
        blocks.iter().for_each(|_| _ = c::malloc(16));
    });
}

#[test]
fn freeing_the_inside_of_a_large_block_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("middle of a block", || unsafe { c::free(c::malloc(MIB).byte_add(16)) });
}

#[test]
fn freeing_a_lent_block_twice_aborts_with_one_line() {
    // SAFETY: the allocator rejects the pointer before it touches anything.
    assert_aborts("double free", || unsafe {
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let block = lent_block(&strand_memory(), 3000);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn freeing_a_lent_block_again_after_it_has_left_the_caches_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        let block = lent_block(&strand_memory(), 3000);
        c::free(block);
        c::malloc_trim(0);
        c::free(block);
    });
}

#[test]
fn freeing_the_inside_of_a_lent_block_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("middle of a block", || unsafe { c::free(lent_block(&strand_memory(), 3000).add(16)) });
}
