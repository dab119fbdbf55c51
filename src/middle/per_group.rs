//! Memory that each group of CPUs has a copy of, mapped when the group first needs it.

use core::sync::atomic::{AtomicPtr, Ordering};

use crate::system::cpus::CpuGroup;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::{OS_PAGE, Os};

/// What a group's mapping starts with.
///
/// # Safety
/// All zeroes is a valid value, it fits in [`Self::BYTES`], and it is aligned to at most a page.
pub unsafe trait Shard: Sync {
    const BYTES: usize;
}

pub struct PerGroup<T> {
    shards: [AtomicPtr<T>; CpuGroup::COUNT],
    creation: Lock<()>,
}

impl<T: Shard> PerGroup<T> {
    pub const fn new() -> Self {
        Self {
            shards: [const { AtomicPtr::new(core::ptr::null_mut()) }; CpuGroup::COUNT],
            creation: Lock::new(()),
        }
    }

    #[inline]
    pub fn get(&self, group: CpuGroup) -> Option<&T> {
        // SAFETY: a shard is valid when zeroed, and is never unmapped.
        unsafe { self.shards[group.index()].load(Ordering::Acquire).as_ref() }
    }

    /// `None` if the shard cannot be made just now.
    #[inline]
    pub fn get_or_create(&self, os: &impl Os, group: CpuGroup) -> Option<&T> {
        self.get(group).or_else(|| self.create(os, group))
    }

    #[cold]
    fn create(&self, os: &impl Os, group: CpuGroup) -> Option<&T> {
        // Only tried, so that a fork handler cannot add locks that the fork does not hold.
        let _held = self.creation.try_lock()?;
        if self.get(group).is_none() {
            let shard = os.map_metadata(T::BYTES, OS_PAGE)?;
            self.shards[group.index()].store(shard as *mut T, Ordering::Release);
        }
        self.get(group)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        CpuGroup::all().filter_map(|group| self.get(group))
    }

    /// The lock that keeps the set of shards from changing.
    pub fn structure_lock(&self) -> &RawLock {
        self.creation.raw()
    }
}
