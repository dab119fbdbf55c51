//! State that a forked child must not use: its locks may be held for good, and its wakers and callbacks are
//! the parent's.

use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::bookkeeping;

/// A value that is made at its first use in each process, and is never dropped.
pub struct PerProcess<T>(AtomicPtr<T>, PhantomData<T>);

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    fn get(&self) -> Option<&T> {
        // SAFETY: a value is whole before it is stored here, and is never freed.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn get_or_make(&self) -> &T {
        self.get().unwrap_or_else(|| {
            let made = Box::into_raw(bookkeeping(Box::default));
            let stored = self.0.compare_exchange(ptr::null_mut(), made, AcqRel, Acquire);
            // SAFETY: as in `get`. If another thread was first, nobody else has seen `made`.
            unsafe {
                &*stored.map(|_| made).unwrap_or_else(|first| {
                    drop(Box::from_raw(made));
                    first
                })
            }
        })
    }

    /// False if `value` is from before a `fork`.
    pub fn is(&self, value: &T) -> bool {
        ptr::eq(self.0.load(Acquire), value)
    }

    pub fn forget_after_fork(&self) {
        self.0.store(ptr::null_mut(), Release);
    }
}

/// No panic leaves the data of these locks half changed.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
