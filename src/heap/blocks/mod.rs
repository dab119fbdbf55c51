//! Blocks of any size: which are small and which large, and moving between the two.
//!
//! A new block's size and alignment give its class, or say that it is large. A block that *grows* past
//! [`GROWS_IN_PLACE_ABOVE`] becomes large early. So freeing with a layout reads the page map only
//! above that size.

#[cfg_attr(not(feature = "malloc"), allow(dead_code, reason = "Rust asks only for `usable_size`"))]
pub mod by_address;
pub mod exhaustion;
mod large;
pub mod small;

use crate::back::tuning::SPARSE_FROM;
use crate::heap::instance::{HEAP, PAGE_HEAP, PAGE_MAP};
use crate::heap::whole::{GROWS_IN_PLACE_ABOVE, Purpose, class_after_resize};
use crate::metadata::pages::Pages;
use crate::metadata::size_class::SizeClass;

/// The class of a live block with this size and alignment; `None` if it is large.
#[inline(always)]
fn class_of(block: *mut u8, size: usize, align: usize) -> Option<SizeClass> {
    let has_grown = || PAGE_MAP.object_class_at(block.addr()).is_none();
    SizeClass::of(size, align).filter(|_| size <= GROWS_IN_PLACE_ABOVE || !has_grown())
}

/// Whether the program has asked that blocks of this size get mappings of their own.
#[inline(always)]
fn is_mapped(size: usize) -> bool {
    size >= SPARSE_FROM.max(GROWS_IN_PLACE_ABOVE + 1) && PAGE_HEAP.maps_apart(Pages::holding(size))
}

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
        Some(class) if is_mapped(size) => large::allocate(class.size(), align, Purpose::Plain),
        Some(class) if size >= SPARSE_FROM => small::allocate_long(class, size, false),
        Some(class) => small::allocate(class, size.max(1)),
        None => large::allocate(size, align, Purpose::Plain),
    }
}

/// A hit ends in `memset`, and so needs no frame.
#[inline(always)]
pub fn allocate_zeroed(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of_common(size, align).and_then(|class| small::try_pop(class, size)) {
        // SAFETY: the object is new, and holds `size` bytes.
        Some(object) => unsafe {
            object.write_bytes(0, size);
            object.as_ptr()
        },
        None => allocate_zeroed_missed(size, align),
    }
}

#[inline(never)]
extern "C" fn allocate_zeroed_missed(size: usize, align: usize) -> *mut u8 {
    match SizeClass::of(size, align) {
        Some(class) if is_mapped(size) => large::allocate(class.size(), align, Purpose::Zeroed),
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
        match class_of(block, size, align) {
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
    unsafe { reallocate_known(block, class_of(block, size, align), size, align, new_size) }
}

/// # Safety
/// As for [`reallocate`], and `block` is of `class` or else large.
#[inline(always)]
unsafe fn reallocate_known(
    block: *mut u8,
    class: Option<SizeClass>,
    size: usize,
    align: usize,
    new_size: usize,
) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        match (class, class_after_resize(class, size, align, new_size)) {
            (Some(class), Some(new_class)) if class == new_class || new_size < SPARSE_FROM => {
                reallocate_small(block, (class, size), (new_class, new_size.max(1)))
            }
            (None, None) if large::span_of(block).has_room(new_size) => large::keep(block, new_size),
            (_, new_class) => reallocate_large(block, (class, size), align, (new_class, new_size)),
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
/// As for [`reallocate_known`]. The block is large or long, or is to become so.
#[inline(never)]
unsafe fn reallocate_large(
    block: *mut u8,
    (class, size): (Option<SizeClass>, usize),
    align: usize,
    (new_class, new_size): (Option<SizeClass>, usize),
) -> *mut u8 {
    let new = match (class, new_class) {
        (_, Some(new_class)) if new_size >= SPARSE_FROM => small::allocate_long(new_class, new_size, false),
        (_, Some(new_class)) => small::allocate(new_class, new_size.max(1)),
        (Some(_), None) => large::allocate(new_size, align, Purpose::Replacing(size)),
        // SAFETY: as the caller promises, and the block is large.
        (None, None) => match unsafe { large::resize(block, new_size, align) } {
            Some(resized) => return resized,
            None => large::allocate(new_size, align, Purpose::Replacing(size)),
        },
    };
    if !new.is_null() {
        let was_zero = new_class.is_none() && large::span_of(new).marks().was_zero;
        // SAFETY: the blocks have these sizes, and the caller gives up the old one.
        unsafe {
            HEAP.copy(block.addr()..block.addr() + size, new.addr()..new.addr() + new_size, was_zero);
            class.map_or_else(|| large::free(block), |class| small::free(block, class));
        }
    }
    new
}
