//! The calls of `heap::blocks`, under the same names and with the same duties, counted for accounts. With
//! the feature, the entry points use these.

use super::{count_freed, end_sample, note_allocation, note_resize, samples};
use crate::heap::blocks::{self, by_address::usable_size};
use crate::metadata::size_class::SizeClass;
use crate::system::hint::cold_path;

/// The usable size of a live block with this size and alignment.
#[inline(always)]
fn bytes_of(block: *mut u8, size: usize, align: usize) -> usize {
    SizeClass::of_common(size, align).map_or_else(|| usable_size(block), SizeClass::size)
}

#[inline(always)]
fn counted(block: *mut u8, size: usize, align: usize) -> *mut u8 {
    if block.is_null() { block } else { note_allocation(block, bytes_of(block, size, align)) }
}

#[inline(always)]
pub fn allocate(size: usize, align: usize) -> *mut u8 {
    let hit = SizeClass::of_common(size, align).and_then(|class| small::try_pop(class, size));
    hit.map_or_else(|| allocate_missed(size, align), |object| object.as_ptr())
}

#[cold]
#[inline(never)]
extern "C" fn allocate_missed(size: usize, align: usize) -> *mut u8 {
    counted(blocks::allocate(size, align), size, align)
}

#[inline]
pub fn allocate_zeroed(size: usize, align: usize) -> *mut u8 {
    counted(blocks::allocate_zeroed(size, align), size, align)
}

/// # Safety
/// As for [`blocks::free`].
#[inline(always)]
pub unsafe fn free(block: *mut u8, size: usize, align: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        match SizeClass::of_common(size, align) {
            Some(class) if !samples::may_hold(block.addr()) => {
                count_freed(class.size());
                blocks::small::free(block, class);
            }
            _ => {
                cold_path();
                free_slowly(block, size, align);
            }
        }
    }
}

/// # Safety
/// As for [`blocks::free`].
#[inline(never)]
unsafe extern "C" fn free_slowly(block: *mut u8, size: usize, align: usize) {
    note_free(block, bytes_of(block, size, align));
    // SAFETY: as the caller promises.
    unsafe { blocks::free(block, size, align) }
}

#[inline(always)]
fn note_free(block: *mut u8, bytes: usize) {
    count_freed(bytes);
    if samples::may_hold(block.addr()) {
        cold_path();
        end_sample(block);
    }
}

/// # Safety
/// As for [`blocks::reallocate`].
#[inline]
pub unsafe fn reallocate(block: *mut u8, size: usize, align: usize, new_size: usize) -> *mut u8 {
    note_resize(block, bytes_of(block, size, align), || {
        // SAFETY: as the caller promises.
        let new = unsafe { blocks::reallocate(block, size, align, new_size) };
        (!new.is_null()).then(|| (new, bytes_of(new, new_size, align)))
    })
}

pub mod small {
    use super::{SizeClass, blocks, note_allocation};
    use crate::metadata::batch::Object;

    #[inline(always)]
    pub fn try_pop(class: SizeClass, size: usize) -> Option<Object> {
        let object = blocks::small::try_pop(class, size)?;
        // SAFETY: it gives the object back.
        Some(unsafe { Object::new_unchecked(note_allocation(object.as_ptr(), class.size())) })
    }
}

#[cfg(feature = "malloc")]
pub mod by_address {
    use super::{note_free, note_resize};
    use crate::heap::blocks::by_address;
    pub use crate::heap::blocks::by_address::{MIN_ALIGN, usable_size};

    /// The ledger of `checked` says best what is wrong with a bad pointer.
    #[inline(always)]
    fn bytes_of(block: *mut u8) -> usize {
        #[cfg(feature = "checked")]
        crate::heap::blocks::checked::expect_live(block);
        usable_size(block)
    }

    /// # Safety
    /// As for [`by_address::free`].
    #[inline(always)]
    pub unsafe fn free(block: *mut u8) {
        if !block.is_null() {
            note_free(block, bytes_of(block));
            // SAFETY: as the caller promises.
            unsafe { by_address::free(block) }
        }
    }

    /// # Safety
    /// As for [`by_address::reallocate`].
    #[inline(always)]
    pub unsafe fn reallocate(block: *mut u8, new_size: usize) -> *mut u8 {
        note_resize(block, bytes_of(block), || {
            // SAFETY: as the caller promises.
            let new = unsafe { by_address::reallocate(block, new_size) };
            (!new.is_null()).then(|| (new, usable_size(new)))
        })
    }
}
