//! Free objects on their way between two tiers.

use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::size_class::MAX_BATCH;

/// The address of a small object.
pub type Object = NonNull<u8>;

/// The objects that upkeep moves at once. It is less than a batch, since upkeep runs with much of the stack in use.
pub const UPKEEP_BATCH: usize = MAX_BATCH / 4;

/// A stack of up to [`MAX_BATCH`] objects, kept on the caller's stack. The last is used first.
pub struct Batch {
    /// The slots below `length` are initialised.
    slots: [MaybeUninit<Object>; MAX_BATCH],
    length: usize,
}

impl Batch {
    #[inline(always)]
    pub const fn new() -> Self {
        Self { slots: [const { MaybeUninit::uninit() }; MAX_BATCH], length: 0 }
    }

    /// Runs `work` on an empty batch, in a frame of its own. Its callers' other work so needs no stack for it.
    #[inline(never)]
    pub fn scoped<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        work(&mut Self::new())
    }

    #[cfg(test)]
    pub fn push(&mut self, object: Object) {
        self.slots[self.length].write(object);
        self.length += 1;
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Object> {
        let object = *self.last()?;
        self.length -= 1;
        Some(object)
    }

    /// Lets `fill` write up to `most` more objects and say how many it wrote.
    ///
    /// # Safety
    /// `fill` initialises as many slots as it says, from the first on.
    #[inline(always)]
    pub unsafe fn extend_with(
        &mut self,
        most: usize,
        fill: impl FnOnce(&mut [MaybeUninit<Object>]) -> usize,
    ) {
        self.length += fill(&mut self.slots[self.length..][..most]);
    }

    #[inline(always)]
    pub fn extend(&mut self, objects: &[Object]) {
        self.slots[self.length..][..objects.len()]
            .iter_mut()
            .zip(objects)
            .for_each(|(slot, &object)| _ = slot.write(object));
        self.length += objects.len();
    }
}

impl Deref for Batch {
    type Target = [Object];
    #[inline(always)]
    fn deref(&self) -> &[Object] {
        // SAFETY: the slots below `length` exist and are initialised.
        unsafe { core::slice::from_raw_parts(self.slots.as_ptr().cast(), self.length) }
    }
}

impl DerefMut for Batch {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Object] {
        // SAFETY: as in `deref`.
        unsafe { core::slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.length) }
    }
}
