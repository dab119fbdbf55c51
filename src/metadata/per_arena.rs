//! Memory that each arena has a copy of, mapped when the arena first needs it.

use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use super::arena_id::ArenaId;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::Os;

/// What an arena's mapping starts with.
///
/// # Safety
/// All zeroes is a valid value, it fits in [`Self::BYTES`], and it is aligned to at most a page.
pub unsafe trait Mapped: Sync {
    const BYTES: usize;

    /// Prepares a zeroed value, before any other thread can see it.
    fn prepare(&self) {}
}

pub struct PerArena<T> {
    /// One more than the highest number that has a copy.
    bound: AtomicUsize,
    creation: Lock<()>,
    copies: [AtomicPtr<T>; ArenaId::COUNT],
}

impl<T: Mapped + 'static> PerArena<T> {
    pub const fn new() -> Self {
        let copies = [const { AtomicPtr::new(core::ptr::null_mut()) }; ArenaId::COUNT];
        Self { bound: AtomicUsize::new(0), creation: Lock::new(()), copies }
    }

    #[inline]
    pub fn get(&self, arena: ArenaId) -> Option<&'static T> {
        // SAFETY: a copy is valid when zeroed, and is never unmapped.
        unsafe { self.copies[arena.index()].load(Ordering::Acquire).as_ref() }
    }

    /// `None` if the copy cannot be made just now.
    #[inline]
    pub fn get_or_create(&self, os: &impl Os, arena: ArenaId) -> Option<&'static T> {
        self.get(arena).or_else(|| self.create(os, arena))
    }

    #[cold]
    fn create(&self, os: &impl Os, arena: ArenaId) -> Option<&'static T> {
        // Only tried, so that a fork handler cannot add locks that the fork does not hold.
        let _held = self.creation.try_lock()?;
        if self.get(arena).is_none() {
            let copy = os.map_metadata(T::BYTES, os.page_size())? as *mut T;
            // SAFETY: the mapping is new, and all zeroes is a valid value.
            unsafe { &*copy }.prepare();
            self.bound.fetch_max(arena.index() + 1, Ordering::Release);
            self.copies[arena.index()].store(copy, Ordering::Release);
        }
        self.get(arena)
    }

    /// One more than the highest number that has a copy.
    #[inline]
    pub fn bound(&self) -> usize {
        self.bound.load(Ordering::Acquire)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ArenaId, &T)> {
        (0..self.bound()).map(ArenaId::wrapping).filter_map(|arena| Some((arena, self.get(arena)?)))
    }

    /// The lock that keeps the set of copies from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.creation.raw()
    }
}
