//! The part of `core::sync::atomic` that the allocator uses.

use core::sync::atomic as real;
pub use core::sync::atomic::Ordering;
use core::sync::atomic::Ordering::Relaxed;

use crate::race::{difference_at, effective, is_fenced_by_others, is_running};

pub fn fence(order: Ordering) {
    if !is_running() {
        real::fence(order);
    } else if effective(order) != Relaxed {
        loom::sync::atomic::fence(order);
    }
}

pub fn compiler_fence(order: Ordering) {
    if is_running() && is_fenced_by_others() { fence(order) } else { real::compiler_fence(order) }
}

/// `$to` and `$from` convert a value to and from `u64`.
macro_rules! atomic {
    ($name:ident $(<$pointee:ident>)?, $value:ty, $to:expr, $from:expr) => {
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name $(<$pointee>)? (real::$name $(<$pointee>)?);

        impl $(<$pointee>)? From<$value> for $name $(<$pointee>)? {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }

        impl $(<$pointee>)? $name $(<$pointee>)? {
            pub const fn new(value: $value) -> Self {
                Self(real::$name::new(value))
            }

            /// # Safety
            /// As for the real type.
            pub unsafe fn from_ptr<'a>(pointer: *mut $value) -> &'a Self {
                // SAFETY: as the caller promises, and the layout is the real type's.
                unsafe { &*pointer.cast() }
            }

            pub fn as_ptr(&self) -> *mut $value {
                self.0.as_ptr()
            }

            pub fn into_inner(self) -> $value {
                self.load(Relaxed)
            }

            fn less_base(&self, value: $value) -> u64 {
                u64::wrapping_sub($to(value), $to(self.0.load(Relaxed)))
            }

            fn plus_base(&self, difference: u64) -> $value {
                $from(difference.wrapping_add($to(self.0.load(Relaxed))))
            }

            pub fn load(&self, order: Ordering) -> $value {
                let Some(word) = difference_at(self.as_ptr().addr()) else { return self.0.load(order) };
                self.plus_base(word.load(effective(order)))
            }

            pub fn store(&self, value: $value, order: Ordering) {
                let Some(word) = difference_at(self.as_ptr().addr()) else { return self.0.store(value, order) };
                word.store(self.less_base(value), effective(order));
            }

            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                let Some(word) = difference_at(self.as_ptr().addr()) else { return self.0.swap(value, order) };
                self.plus_base(word.swap(self.less_base(value), effective(order)))
            }

            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let Some(word) = difference_at(self.as_ptr().addr()) else {
                    return self.0.compare_exchange(old, new, success, failure);
                };
                word.compare_exchange(self.less_base(old), self.less_base(new), effective(success), effective(failure))
                    .map(|seen| self.plus_base(seen))
                    .map_err(|seen| self.plus_base(seen))
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(failure);
                while let Some(new) = change(seen) {
                    match self.compare_exchange(seen, new, success, failure) {
                        Ok(old) => return Ok(old),
                        Err(now) => seen = now,
                    }
                }
                Err(seen)
            }
        }
    };
}

macro_rules! updates {
    ($name:ident, $value:ty, $($method:ident: $operation:expr),*) => {
        impl $name {$(
            pub fn $method(&self, operand: $value, order: Ordering) -> $value {
                self.fetch_update(order, Relaxed, |old| Some($operation(old, operand))).unwrap()
            }
        )*}
    };
}

macro_rules! integers {
    ($($name:ident: $value:ty),*) => {$(
        atomic!($name, $value, |value| value as u64, |word| word as $value);
        updates!(
            $name, $value, fetch_add: <$value>::wrapping_add, fetch_sub: <$value>::wrapping_sub, fetch_max: Ord::max,
            fetch_or: |a, b| a | b, fetch_and: |a, b| a & b, fetch_xor: |a, b| a ^ b
        );
    )*};
}

integers!(AtomicU8: u8, AtomicU16: u16, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize, AtomicIsize: isize);
atomic!(AtomicBool, bool, u64::from, |word| word != 0);
updates!(AtomicBool, bool, fetch_or: |a, b| a | b);
atomic!(AtomicPtr<T>, *mut T, |pointer: *mut T| pointer as u64, |word| word as *mut T);
