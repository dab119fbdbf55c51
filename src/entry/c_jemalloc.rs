//! jemalloc's `mallocx` family. A program that links jemalloc passes blocks between these and `free`, so
//! whatever replaces `malloc` must replace them all, and they must serve [the process's heap](process_heap).

use core::ffi::c_int;

use super::blocks::by_address::{self, MIN_ALIGN};
use super::{blocks, c_process_heap as process_heap};
use crate::heap::blocks as uncounted;
use crate::heap::blocks::by_address::is_in_heap;
use crate::heap::blocks::exhaustion::out_of_memory;
use crate::heap::observers::blocks::HEAR_OF_ALL;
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
extern "C" fn mallocx(size: usize, flags: Flags) -> *mut u8 {
    if !process_heap::is_ours() {
        return allocate_elsewhere(size, flags);
    }
    allocate(size, flags, blocks::allocate, blocks::allocate_zeroed)
}

/// With zeroes asked for, the whole usable size has them here too.
#[cold]
fn allocate_elsewhere(size: usize, flags: Flags) -> *mut u8 {
    if !flags.wants_zeroes() {
        return process_heap::allocate(size, flags.align());
    }
    let Some(size) = good_size(size, flags.align()) else { return out_of_memory() };
    // SAFETY: `calloc` takes any size. The block is new, and holds both `size` and its usable size.
    unsafe {
        let (block, cleared) = match flags.align() {
            MIN_ALIGN => (process_heap::calloc(1, size), size),
            align => (process_heap::allocate(size, align), 0),
        };
        if !block.is_null() {
            // A wrapper may have put a header in a block of ours, whose usable size then reaches past its end.
            let usable = if is_in_heap(block) { size } else { process_heap::usable_size(block) };
            zero_between(block, cleared, size.max(usable));
        }
        block
    }
}

/// # Safety
/// The caller alone uses `block`, which holds `end` bytes.
unsafe fn zero_between(block: *mut u8, start: usize, end: usize) {
    if start < end {
        // SAFETY: as the caller promises.
        unsafe { block.add(start).write_bytes(0, end - start) }
    }
}

/// Zero if the process's heap cannot tell.
///
/// # Safety
/// `block` is live, and was allocated with these flags' alignment.
unsafe fn size_of_block(block: *mut u8, flags: Flags) -> usize {
    if process_heap::has_bypassed(block, flags.align()) {
        return by_address::usable_size(block);
    }
    // SAFETY: as the caller promises.
    unsafe { process_heap::usable_size(block) }
}

/// Failure leaves the block as it was.
///
/// # Safety
/// The caller alone uses `block`, which came from the process's heap, and gives it up unless this fails.
#[unsafe(no_mangle)]
unsafe extern "C" fn rallocx(block: *mut u8, size: usize, flags: Flags) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        if flags.align() == MIN_ALIGN && !flags.wants_zeroes() && !process_heap::is_stray(block) {
            process_heap::realloc(block, size.max(1))
        } else if process_heap::is_ours() || process_heap::has_bypassed(block, flags.align()) {
            by_address::as_resize(block, || resize(block, size.max(1), flags))
        } else {
            resize_elsewhere(block, size.max(1), flags)
        }
    }
}

/// As `realloc` does it, unless the block lacks the alignment, or is to have zeroes and more than doubles.
/// A new block then leaves its zeroed pages untouched.
///
/// # Safety
/// As for [`rallocx`], and the block is this heap's.
unsafe fn resize(block: *mut u8, size: usize, flags: Flags) -> *mut u8 {
    let (held, align) = (by_address::usable_size(block), flags.align());
    // With zeroes, a move has to carry every usable byte along.
    let Some(size) = (if flags.wants_zeroes() { good_size(size, align) } else { Some(size) }) else {
        return out_of_memory();
    };
    // SAFETY: as the caller promises. Both blocks hold the shorter of their usable sizes.
    unsafe {
        if block.addr().is_multiple_of(align) && !(flags.wants_zeroes() && size / 2 > held) {
            let new = uncounted::by_address::reallocate_aligned(block, size, align);
            if flags.wants_zeroes() && !new.is_null() {
                zero_between(new, held.min(size), by_address::usable_size(new));
            }
            return new;
        }
        let new = allocate(size, flags, uncounted::allocate, uncounted::allocate_zeroed);
        if !new.is_null() {
            new.copy_from_nonoverlapping(block, held.min(by_address::usable_size(new)));
            uncounted::by_address::free(block);
        }
        new
    }
}

/// Fails if zeroes are asked for and the heap cannot tell where the old contents end.
///
/// # Safety
/// As for [`rallocx`].
#[cold]
unsafe fn resize_elsewhere(mut block: *mut u8, size: usize, flags: Flags) -> *mut u8 {
    // SAFETY: as the caller promises. Both blocks hold the bytes that are copied.
    unsafe {
        let mut held = process_heap::usable_size(block);
        if held == 0 && flags.wants_zeroes() {
            return out_of_memory();
        }
        let new = allocate_elsewhere(size, flags);
        if new.is_null() {
            return new;
        }
        if held == 0 {
            // `realloc` knows the old size, and gives a block of which `size` bytes can be read.
            (block, held) = (process_heap::realloc(block, size), size);
            if block.is_null() {
                process_heap::deallocate(new, flags.align());
                return block;
            }
        }
        new.copy_from_nonoverlapping(block, held.min(size));
        process_heap::free(block);
        new
    }
}

/// Never resizes, which jemalloc's contract allows: the caller compares the answer with what it wanted.
///
/// # Safety
/// As for [`sallocx`].
#[unsafe(no_mangle)]
unsafe extern "C" fn xallocx(block: *mut u8, _size: usize, _extra: usize, flags: Flags) -> usize {
    // SAFETY: as the caller promises.
    unsafe { size_of_block(block, flags) }
}

/// # Safety
/// `block` is a live block of the process's heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn sallocx(block: *mut u8, flags: Flags) -> usize {
    // SAFETY: as the caller promises.
    unsafe { size_of_block(block, flags) }
}

/// # Safety
/// The caller gives up `block`, which came from the process's heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn dallocx(block: *mut u8, flags: Flags) {
    // SAFETY: as the caller promises.
    unsafe {
        if process_heap::is_stray(block) {
            return by_address::free(block);
        }
        process_heap::deallocate(block, flags.align());
    }
}

/// It goes by the address. Only the `checked` feature looks at the size.
///
/// # Safety
/// As for [`dallocx`].
#[unsafe(no_mangle)]
unsafe extern "C" fn sdallocx(block: *mut u8, size: usize, flags: Flags) {
    // SAFETY: as the caller promises. With that feature, a wrong size aborts.
    unsafe {
        if HEAR_OF_ALL && !block.is_null() && process_heap::is_ours() {
            return blocks::free(block, size, flags.align());
        }
        dallocx(block, flags);
    }
}

/// Zero for a request that no heap could serve. Another heap may not round up at all.
#[unsafe(no_mangle)]
extern "C" fn nallocx(size: usize, flags: Flags) -> usize {
    good_size(size, flags.align())
        .map_or(0, |rounded| if process_heap::is_ours() { rounded } else { size.max(1) })
}
