//! Blocks known by their address alone, as C knows them. The page map supplies the rest.
//!
//! A block that could not be moved stays in a class larger than its size asks for. So after resizing, only
//! the functions here may free it.

use crate::back::address_space::Zone;
use crate::heap::blocks;
use crate::heap::blocks::{large, small};
use crate::heap::instance::PAGE_MAP;
use crate::metadata::batch::Object;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::{MAX_SMALL_SIZE, SizeClass};
use crate::metadata::span::{SpanRef, SpanState};
use crate::system::local::local;
use crate::system::syscall::keeping_errno;

/// What every block of the C heap is aligned to: that of `max_align_t`.
pub const MIN_ALIGN: usize = 16;

#[inline(always)]
fn small_class(block: *mut u8) -> Option<SizeClass> {
    PAGE_MAP.object_class_at(block.addr())
}

/// Whether a live block of some heap is one of this heap's.
pub fn is_in_heap(block: *mut u8) -> bool {
    let is_large = |span: SpanRef| span.state() == SpanState::Large && span.block() == block.addr();
    small_class(block).is_some() || PAGE_MAP.span_at(PageId::containing(block.addr())).is_some_and(is_large)
}

/// Frees a block, or does nothing for null. A pointer from outside the heap aborts.
///
/// # Safety
/// The caller gives up `block`.
#[inline(always)]
pub unsafe fn free(block: *mut u8) {
    // SAFETY: as the caller promises. A push of anything but a small object misses.
    unsafe {
        // One comparison turns away null, sampled blocks and what is no address at all.
        let high_class = PAGE_MAP.class_from(Zone::LOWEST_HIGH, block.addr());
        if high_class.is_some_and(|class| small::try_push::<true>(block, class)) {
            return;
        }
        crate::system::hint::cold_path();
        match high_class {
            Some(class) if class != SizeClass::NONE => {
                small::free_second_tier::<true>(Object::new_unchecked(block), class, local());
            }
            _ => free_other(block),
        }
    }
}

/// Frees null, a large block, or one in a mixed span or at a low address. It cannot unwind, so [`free`] jumps
/// here and needs no frame.
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_other(block: *mut u8) {
    let Some(object) = Object::new(block) else { return };
    // SAFETY: as the caller promises.
    unsafe {
        match small_class(block) {
            Some(class) if block.addr() >= Zone::LOWEST_HIGH && small::try_push::<true>(block, class) => {}
            Some(class) => small::free_second_tier::<true>(object, class, local()),
            None => large::free(block),
        }
    }
}

/// The bytes that the holder of a block may use. A pointer from outside the heap aborts.
#[inline(always)]
pub fn usable_size(block: *mut u8) -> usize {
    size_in(small_class(block), block)
}

#[inline(always)]
fn size_in(class: Option<SizeClass>, block: *mut u8) -> usize {
    class.map_or_else(|| large_size(block), SizeClass::size)
}

#[cold]
#[inline(never)]
extern "C" fn large_size(block: *mut u8) -> usize {
    large::span_of(block).usable_bytes()
}

/// Gives a block a new size, keeping its contents. Null leaves the block as it was; shrinking
/// never fails.
///
/// # Safety
/// The caller alone uses `block`, and gives it up unless this fails.
#[inline(always)]
pub unsafe fn reallocate(block: *mut u8, new_size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { reallocate_aligned(block, new_size, MIN_ALIGN) }
}

/// The same, and it keeps an alignment.
///
/// # Safety
/// As for [`reallocate`], and `block` has that alignment.
#[inline(always)]
pub unsafe fn reallocate_aligned(block: *mut u8, new_size: usize, align: usize) -> *mut u8 {
    crate::heap::observers::blocks::expect_live(block);
    let class = small_class(block);
    let size = size_in(class, block);
    // SAFETY: as the caller promises.
    unsafe {
        if new_size > size {
            relocate(block, size, new_size, align)
        } else if class.is_some() && SizeClass::of(new_size, align) == class {
            block
        } else if class.is_none()
            && (blocks::GROWS_IN_PLACE_ABOVE + 1..=MAX_SMALL_SIZE).contains(&new_size)
            && large::span_of(block).has_room(new_size)
        {
            large::keep(block, new_size)
        } else {
            shrink(block, size, new_size, align)
        }
    }
}

/// Runs `resize`, which gives a live block's successor, or null to leave it. Accounts take that for a `realloc`.
#[cfg(not(feature = "accounts"))]
pub fn as_resize(_block: *mut u8, resize: impl FnOnce() -> *mut u8) -> *mut u8 {
    resize()
}

/// # Safety
/// As for [`relocate`].
#[inline(never)]
unsafe extern "C" fn shrink(block: *mut u8, size: usize, new_size: usize, align: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    let new = keeping_errno(|| unsafe { relocate(block, size, new_size, align) });
    if new.is_null() { block } else { new }
}

/// # Safety
/// As for [`reallocate_aligned`], and `size` is the block's usable size.
#[inline(always)]
unsafe fn relocate(block: *mut u8, size: usize, new_size: usize, align: usize) -> *mut u8 {
    if size.max(new_size) > blocks::GROWS_IN_PLACE_ABOVE {
        // SAFETY: as the caller promises.
        return unsafe { blocks::reallocate_known(block, small_class(block), size, align, new_size) };
    }
    let new = blocks::allocate(new_size, align);
    if !new.is_null() {
        // SAFETY: both blocks hold the shorter size, and the caller gives up the old one.
        unsafe {
            new.copy_from_nonoverlapping(block, size.min(new_size));
            free(block);
        }
    }
    new
}
