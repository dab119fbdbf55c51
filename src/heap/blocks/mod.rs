//! Blocks of any size: which are small and which large, and moving between the two.
//!
//! A block's size and alignment always give its class, or say that it is large. So freeing with a
//! layout never reads the page map, and resizing keeps a block only where that stays true.

#[cfg_attr(not(feature = "malloc"), allow(dead_code, reason = "Rust asks only for `usable_size`"))]
pub mod by_address;
#[cfg(feature = "checked")]
pub mod checked;
mod large;
pub mod small;
pub mod threads;

use self::large::Purpose;
use crate::metadata::size_class::SizeClass;
use crate::system::syscall::keeping_errno;

/// Null, with `errno` set, when memory has run out. `align` is a power of two, here and below.
#[inline(always)]
pub fn allocate(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of_common(size, align) {
        Some(class) => small::allocate(class),
        None => allocate_uncommon(size, align),
    }
}

#[inline(never)]
extern "C" fn allocate_uncommon(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of(size, align) {
        Some(class) => small::allocate(class),
        None => large::allocate(size, align, Purpose::Plain),
    }
}

#[inline]
pub fn allocate_zeroed(size: usize, align: usize) -> *mut u8 {
    let Some(class) = SizeClass::of(size, align) else {
        return large::allocate(size, align, Purpose::Zeroed);
    };
    let block = small::allocate(class);
    if !block.is_null() {
        // SAFETY: the block is new, and holds `size` bytes.
        unsafe { block.write_bytes(0, size) };
    }
    block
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
            (Some(class), Some(new_class)) => reallocate_small(block, class, new_class, size.min(new_size)),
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
            (Some(class), Some(new_class)) => reallocate_small(block, class, new_class, size.min(new_size)),
            _ => reallocate_large(block, size, align, new_size),
        }
    }
}

/// # Safety
/// As for [`reallocate`]. `block` is of `class`, and both classes hold `kept` bytes.
#[inline(always)]
unsafe fn reallocate_small(block: *mut u8, class: SizeClass, new_class: SizeClass, kept: usize) -> *mut u8 {
    if class == new_class {
        return block;
    }
    let new = small::allocate(new_class);
    if !new.is_null() {
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, kept);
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
    } else if SizeClass::of(size, align).is_none()
        // SAFETY: as the caller promises, and the block is large.
        && let Some(resized) = unsafe { large::resize(block, new_size, align) }
    {
        return resized;
    } else {
        // Moving to at least a quarter more keeps growth by small steps linear.
        let roomy = new_size.max(size + size / 4);
        match keeping_errno(|| large::allocate_with_room(new_size, roomy, align, Purpose::Growing)) {
            new if new.is_null() => large::allocate(new_size, align, Purpose::Growing),
            new => new,
        }
    };
    if !new.is_null() {
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, size.min(new_size));
            free(block, size, align);
        }
        large::release_outgrown(size);
    }
    new
}
