//! C's allocation functions at their edges, and the heap at the system's limits.

mod support;

mod c_contract {
    mod blocks;
    pub mod c;
    #[cfg(not(target_feature = "crt-static"))]
    mod exports;
    mod jemalloc;
    mod kernel;
    mod misuse;
    mod stranded;
}

use std::ffi::c_void;
use std::ptr::null_mut;

use c_contract::c;
use nix::errno::Errno;
use rseq_alloc::RseqAlloc;
use support::artifacts::{assert_passes_on_the_c_heap, assert_scenario_passes, on_the_c_heap};
use support::{in_every_variant, resident_bytes};

const MIB: usize = 1 << 20;
/// One size for each way in which a block is served.
const SIZES: [usize; 7] = [1, 24, 1000, 9000, 256 << 10, (256 << 10) + 1, 5 * MIB];

/// # Safety
/// `length` bytes at `block` can be read.
unsafe fn is_filled(block: *mut c_void, length: usize, fill: u8) -> bool {
    // SAFETY: as the caller promises.
    let bytes = unsafe { std::slice::from_raw_parts(block.cast::<u8>(), length) };
    bytes.chunks(4096).all(|chunk| *chunk == [fill; 4096][..chunk.len()])
}

#[track_caller]
fn assert_aligned(block: *mut c_void, align: usize) {
    assert!(!block.is_null() && block.addr().is_multiple_of(align), "{block:?} for {align}");
}
