//! A word that threads may read at any time, while some other rule decides who writes it.

use core::cell::UnsafeCell;
use core::mem::transmute_copy;
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU32, Ordering, fence};

/// A value that fits one machine load.
///
/// # Safety
/// The type has no padding, and its size is 1, 2, 4 or 8 and equal to its alignment. Any thread may
/// use a copy of it.
pub unsafe trait Word: Copy {}

macro_rules! words {
    ($($word:ty),*) => {$(
        // SAFETY: a primitive of at most eight bytes.
        unsafe impl Word for $word {}
    )*};
}
words!(bool, u8, i8, u16, u32, i32, u64, usize, isize);
// SAFETY: a thin pointer, with null for `None`, to what any thread may use.
unsafe impl<T: Shared> Word for Option<&'static T> {}

/// A record that these cells may point to. It stands in for `Sync`, which the compiler cannot work out
/// for a record that holds such a cell itself.
///
/// # Safety
/// Any thread may use a reference to it.
pub unsafe trait Shared {}

/// A cell of relaxed atomic loads and stores: plain instructions, but never a data race.
#[repr(transparent)]
pub struct Relaxed<T: Word>(UnsafeCell<T>);

// SAFETY: every access is atomic, and by `Word` the values may pass between threads.
unsafe impl<T: Word> Sync for Relaxed<T> {}
// SAFETY: as above.
unsafe impl<T: Word> Send for Relaxed<T> {}

impl<T: Word> Relaxed<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        let cell = self.0.get();
        // SAFETY: by `Word`, the cell is laid out as the atomic of its size, and holds a `T`.
        unsafe {
            match size_of::<T>() {
                1 => transmute_copy(&AtomicU8::from_ptr(cell.cast()).load(Ordering::Relaxed)),
                2 => transmute_copy(&AtomicU16::from_ptr(cell.cast()).load(Ordering::Relaxed)),
                4 => transmute_copy(&AtomicU32::from_ptr(cell.cast()).load(Ordering::Relaxed)),
                _ => transmute_copy(&AtomicPtr::<u8>::from_ptr(cell.cast()).load(Ordering::Relaxed)),
            }
        }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        let (cell, order) = (self.0.get(), Ordering::Relaxed);
        // SAFETY: by `Word`, the cell and the value are laid out as the atomic of their size.
        unsafe {
            match size_of::<T>() {
                1 => AtomicU8::from_ptr(cell.cast()).store(transmute_copy(&value), order),
                2 => AtomicU16::from_ptr(cell.cast()).store(transmute_copy(&value), order),
                4 => AtomicU32::from_ptr(cell.cast()).store(transmute_copy(&value), order),
                _ => AtomicPtr::<u8>::from_ptr(cell.cast()).store(transmute_copy(&value), order),
            }
        }
    }

    /// Sets the value, so that a thread which [acquires](Self::acquire) it also sees all that this one has done.
    #[inline(always)]
    pub fn publish(&self, value: T) {
        fence(Ordering::Release);
        self.set(value);
    }

    #[inline(always)]
    pub fn acquire(&self) -> T {
        let value = self.get();
        fence(Ordering::Acquire);
        value
    }

    /// Skips a store that would change nothing, so that other CPUs keep their copy of the cache line.
    #[inline(always)]
    pub fn set_if_changed(&self, value: T)
    where
        T: PartialEq,
    {
        if self.get() != value {
            self.set(value);
        }
    }

    /// A load and then a store, not one atomic step: of two racing writers, one may be lost.
    #[inline(always)]
    pub fn replace(&self, value: T) -> T {
        let old = self.get();
        self.set(value);
        old
    }
}

impl Relaxed<u64> {
    /// Adds one to a counter that may lose a count to a race.
    #[inline(always)]
    pub fn count(&self) {
        self.set(self.get().wrapping_add(1));
    }
}
