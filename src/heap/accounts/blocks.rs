//! The calls of `heap::blocks`, under the same names and with the same duties, counted for accounts. With
//! the feature, the entry points use these.

use super::{
    EXACT_ABOVE, count_freed, end_sample, note_allocation, note_resize, note_small_allocation, samples,
};
use crate::heap::blocks::{self, by_address::usable_size};
use crate::metadata::size_class::{CLASS_COUNT, SizeClass, TABLE_LIMIT};
use crate::system::hint::cold_path;

const _: () = assert!(TABLE_LIMIT <= EXACT_ABOVE);

/// The size of a class that [`SizeClass::of_common`] gave. As a constant, this table folds for a constant
/// layout, and otherwise takes a hit one load.
#[inline(always)]
fn common_size(class: SizeClass) -> usize {
    const SIZES: &[u16; CLASS_COUNT] = &{
        let (mut sizes, mut class) = ([0; CLASS_COUNT], SizeClass::NONE.next());
        while class.size() <= TABLE_LIMIT {
            sizes[class.index()] = class.size() as u16;
            class = class.next();
        }
        sizes
    };
    SIZES[class.index()].into()
}

/// The usable size of a live block with this size and alignment.
#[inline(always)]
fn bytes_of(block: *mut u8, size: usize, align: usize) -> usize {
    SizeClass::of_common(size, align).map_or_else(|| usable_size(block), common_size)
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
        let Some(class) = SizeClass::of_common(size, align) else { return free_slowly(block, size, align) };
        if samples::may_hold(block.addr()) {
            cold_path();
            return free_slowly(block, size, align);
        }
        count_freed(common_size(class));
        blocks::small::free(block, class);
    }
}

/// # Safety
/// As for [`blocks::free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_slowly(block: *mut u8, size: usize, align: usize) {
    note_free(block, bytes_of(block, size, align));
    // SAFETY: as the caller promises.
    unsafe { blocks::free(block, size, align) }
}

#[inline(always)]
fn note_free(block: *mut u8, bytes: usize) {
    count_freed(bytes);
    end_sample(block);
}

/// # Safety
/// As for [`blocks::reallocate`].
#[inline]
pub unsafe fn reallocate(block: *mut u8, size: usize, align: usize, new_size: usize) -> *mut u8 {
    note_resize(block, bytes_of(block, size, align), new_size, || {
        // SAFETY: as the caller promises.
        let new = unsafe { blocks::reallocate(block, size, align, new_size) };
        (!new.is_null()).then(|| (new, bytes_of(new, new_size, align)))
    })
}

pub mod small {
    use super::{SizeClass, blocks, common_size, note_small_allocation};
    use crate::metadata::batch::Object;

    /// `class` came from [`SizeClass::of_common`].
    #[inline(always)]
    pub fn try_pop(class: SizeClass, size: usize) -> Option<Object> {
        let object = blocks::small::try_pop(class, size)?;
        // SAFETY: it gives the object back.
        Some(unsafe { Object::new_unchecked(note_small_allocation(object.as_ptr(), common_size(class))) })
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
        crate::heap::observers::blocks::expect_live(block);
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
        // SAFETY: as the caller promises.
        resize_to(block, new_size, || unsafe { by_address::reallocate(block, new_size) })
    }

    /// Runs `resize`, which gives a live block's successor or null, and counts that as a `realloc`.
    #[inline(always)]
    pub fn as_resize(block: *mut u8, resize: impl FnOnce() -> *mut u8) -> *mut u8 {
        resize_to(block, usize::MAX, resize)
    }

    #[inline(always)]
    fn resize_to(block: *mut u8, new_size: usize, resize: impl FnOnce() -> *mut u8) -> *mut u8 {
        note_resize(block, bytes_of(block), new_size, || {
            Some(resize()).filter(|new| !new.is_null()).map(|new| (new, usable_size(new)))
        })
    }
}
