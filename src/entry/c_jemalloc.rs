//! jemalloc's `mallocx` family. A program that links jemalloc passes blocks between these and `free`, so
//! whatever replaces `malloc` must replace them all.

use core::ffi::{c_int, c_void};

use super::blocks;
use super::blocks::by_address::{self, MIN_ALIGN};
use crate::heap::blocks as uncounted;
use crate::heap::blocks::exhaustion::out_of_memory;
use crate::heap::sizes::good_size;

/// The bits above these two fields choose a cache and an arena, and are ignored.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Flags(c_int);

impl Flags {
    fn align(self) -> usize {
        const LOG_OF_ALIGNMENT: c_int = 0x3f;
        MIN_ALIGN.max(1 << (self.0 & LOG_OF_ALIGNMENT))
    }

    fn wants_zeroes(self) -> bool {
        const ZERO: c_int = 0x40;
        self.0 & ZERO != 0
    }
}

/// Gives a block for a size and an alignment.
type Allocate = fn(usize, usize) -> *mut u8;

/// With zeroes asked for, the whole usable size has them.
#[inline(always)]
fn allocate(size: usize, flags: Flags, plain: Allocate, zeroed: Allocate) -> *mut u8 {
    if !flags.wants_zeroes() {
        return plain(size, flags.align());
    }
    let Some(size) = good_size(size, flags.align()) else { return out_of_memory() };
    let block = zeroed(size, flags.align());
    if !block.is_null() {
        // SAFETY: the block is new. It may have got more pages than it needs.
        unsafe { block.add(size).write_bytes(0, by_address::usable_size(block) - size) };
    }
    block
}

#[unsafe(no_mangle)]
extern "C" fn mallocx(size: usize, flags: Flags) -> *mut c_void {
    allocate(size, flags, blocks::allocate, blocks::allocate_zeroed).cast()
}

/// Failure leaves the block as it was.
///
/// # Safety
/// The caller alone uses `block`, which came from this heap, and gives it up unless this fails.
#[unsafe(no_mangle)]
unsafe extern "C" fn rallocx(block: *mut u8, size: usize, flags: Flags) -> *mut u8 {
    if flags.align() == MIN_ALIGN && !flags.wants_zeroes() {
        // SAFETY: as the caller promises.
        return unsafe { by_address::reallocate(block, size.max(1)) };
    }
    let held = by_address::usable_size(block);
    let fits = block.addr().is_multiple_of(flags.align()) && size <= held;
    if fits && good_size(size, flags.align()) >= Some(held) {
        return block;
    }
    by_address::as_resize(block, || {
        let new = allocate(size, flags, uncounted::allocate, uncounted::allocate_zeroed);
        if new.is_null() {
            return if fits { block } else { new };
        }
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, held.min(by_address::usable_size(new)));
            uncounted::by_address::free(block);
        }
        new
    })
}

/// Never resizes, which jemalloc's contract allows: the caller compares the answer with what it wanted.
#[unsafe(no_mangle)]
extern "C" fn xallocx(block: *mut u8, _size: usize, _extra: usize, _flags: Flags) -> usize {
    by_address::usable_size(block)
}

#[unsafe(no_mangle)]
extern "C" fn sallocx(block: *mut u8, _flags: Flags) -> usize {
    by_address::usable_size(block)
}

/// # Safety
/// The caller gives up `block`, which came from this heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn dallocx(block: *mut u8, _flags: Flags) {
    // SAFETY: as the caller promises.
    unsafe { by_address::free(block) }
}

/// The size may be any from the one asked for to the usable one, so it cannot give the class.
///
/// # Safety
/// As for [`dallocx`].
#[unsafe(no_mangle)]
unsafe extern "C" fn sdallocx(block: *mut u8, _size: usize, _flags: Flags) {
    // SAFETY: as the caller promises.
    unsafe { by_address::free(block) }
}

/// Zero for a request that no heap could serve.
#[unsafe(no_mangle)]
extern "C" fn nallocx(size: usize, flags: Flags) -> usize {
    good_size(size, flags.align()).unwrap_or(0)
}
