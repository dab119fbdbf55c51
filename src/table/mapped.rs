//! An array in a mapping of its own, outside the heap.

use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::system::memory::{Linux, Os, SMALLEST_PAGE};

/// A record whose starting state is all zeroes.
///
/// # Safety
/// All zeroes is a valid value, and the alignment is at most a kernel page.
pub unsafe trait Zeroable {}

// SAFETY: an integer.
unsafe impl Zeroable for usize {}
// SAFETY: an integer.
unsafe impl Zeroable for u8 {}

/// A fixed number of records, which take memory only once they are written. They are never dropped.
pub struct Mapped<T> {
    start: NonNull<T>,
    length: usize,
}

// SAFETY: it owns its records.
unsafe impl<T: Send> Send for Mapped<T> {}

impl<T: Zeroable> Mapped<T> {
    pub const EMPTY: Self = Self { start: NonNull::dangling(), length: 0 };

    /// `None` if the kernel refuses.
    pub fn zeroed(length: usize) -> Option<Self> {
        let start = Linux.map_metadata(length.checked_mul(size_of::<T>())?, SMALLEST_PAGE)?;
        Some(Self { start: NonNull::new(start as *mut T)?, length })
    }

    /// Keeps the mapping for good.
    #[cfg(feature = "profiling")]
    pub fn leak(self) -> &'static mut [T] {
        let kept = core::mem::ManuallyDrop::new(self);
        // SAFETY: as in `deref_mut`, and nothing will unmap it.
        unsafe { core::slice::from_raw_parts_mut(kept.start.as_ptr(), kept.length) }
    }
}

impl<T> Deref for Mapped<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping holds that many records, which were valid as zeroes.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl<T> DerefMut for Mapped<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and this value owns the mapping.
        unsafe { core::slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl<T> Drop for Mapped<T> {
    fn drop(&mut self) {
        if self.length > 0 {
            let bytes = (self.length * size_of::<T>()).next_multiple_of(Linux.page_size());
            // SAFETY: this value made the mapping, and its borrows have ended.
            unsafe { Linux.unmap(self.start.addr().get(), bytes) };
        }
    }
}
