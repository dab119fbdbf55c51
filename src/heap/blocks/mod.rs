//! Blocks of any size: which are small and which large, and moving between the two.
//!
//! A block's size and alignment always give its class, or say that it is large. So freeing with a
//! layout never reads the page map, and resizing keeps a block only where that stays true.

#[cfg_attr(not(feature = "malloc"), allow(dead_code, reason = "Rust asks only for `usable_size`"))]
pub mod by_address;
#[cfg(feature = "checked")]
pub mod checked;
pub mod exhaustion;
mod large;
#[cfg(feature = "profiling")]
mod sampled;
pub mod small;

use self::large::Purpose;
use crate::metadata::size_class::SizeClass;

/// Null, with `errno` set, when memory has run out. `align` is a power of two, here and below.
#[inline(always)]
pub fn allocate(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of_common(size, align) {
        Some(class) => small::allocate(class, size),
        None => allocate_uncommon(size, align),
    }
}

#[inline(never)]
extern "C" fn allocate_uncommon(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of(size, align) {
        Some(class) => small::allocate(class, size.max(1)),
        None => large::allocate(size, align, Purpose::Plain),
    }
}

#[inline]
pub fn allocate_zeroed(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of(size, align) {
        Some(class) => small::allocate_zeroed(class, size.max(1)),
        None => large::allocate(size, align, Purpose::Zeroed),
    }
}

/// # Safety
/// The caller gives up `block`, which has this size and alignment.
#[inline(always)]
pub unsafe fn free(block: *mut u8, size: usize, align: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        match SizeClass::of_common(size, align) {
            Some(class) => small::free(block, class),
            None => free_uncommon(block, size, align),
        }
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn free_uncommon(block: *mut u8, size: usize, align: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        match SizeClass::of(size, align) {
            Some(class) => small::free(block, class),
            None => large::free(block),
        }
    }
}

/// Gives a block a new size, keeping its contents. Null leaves the block as it was.
///
/// # Safety
/// The caller alone uses `block`, which has `size` and `align`, and gives it up unless this fails.
#[inline]
pub unsafe fn reallocate(block: *mut u8, size: usize, align: usize, new_size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        match (SizeClass::of_common(size, align), SizeClass::of_common(new_size, align)) {
            (Some(class), Some(new_class)) => reallocate_small(block, (class, size), (new_class, new_size)),
            _ => reallocate_uncommon(block, size, align, new_size),
        }
    }
}

/// # Safety
/// As for [`reallocate`].
#[inline(never)]
unsafe extern "C" fn reallocate_uncommon(
    block: *mut u8,
    size: usize,
    align: usize,
    new_size: usize,
) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        match (SizeClass::of(size, align), SizeClass::of(new_size, align)) {
            (Some(class), Some(new_class)) => {
                reallocate_small(block, (class, size), (new_class, new_size.max(1)))
            }
            _ => reallocate_large(block, size, align, new_size),
        }
    }
}

/// # Safety
/// As for [`reallocate`]. `block` is of `class`, and each class holds its size.
#[inline(always)]
unsafe fn reallocate_small(
    block: *mut u8,
    (class, size): (SizeClass, usize),
    (new_class, new_size): (SizeClass, usize),
) -> *mut u8 {
    if class == new_class {
        return block;
    }
    let new = small::allocate(new_class, new_size);
    if !new.is_null() {
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, size.min(new_size));
            small::free(block, class);
        }
    }
    new
}

/// # Safety
/// As for [`reallocate`]. At least one of the two sizes is large.
#[inline(never)]
unsafe extern "C" fn reallocate_large(block: *mut u8, size: usize, align: usize, new_size: usize) -> *mut u8 {
    let new = if SizeClass::of(new_size, align).is_some() {
        allocate(new_size, align)
    } else if SizeClass::of(size, align).is_some() {
        large::allocate(new_size, align, Purpose::Growing { filled: false })
    } else {
        // SAFETY: as the caller promises, and the block is large.
        match unsafe { large::resize(block, new_size, align) } {
            Some(resized) => return resized,
            None => large::allocate(new_size, align, large::purpose_of_successor(block, size, new_size)),
        }
    };
    if !new.is_null() {
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, size.min(new_size));
            free(block, size, align);
        }
    }
    new
}
