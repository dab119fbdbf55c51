//! What the allocator keeps for one thread, its *owner*, and how another thread, a *visitor*, may empty it.
//!
//! The owner sets `busy`, and then reads `access`. A visitor sets `access` to taken, makes every thread run
//! a memory barrier, and then reads `busy`. At least one of the two sees the other's write and stays out, so
//! the owner needs no atomic instruction and no barrier of its own.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, compiler_fence};

use super::lists::{ListArray, Lists};
use crate::system::relaxed::Relaxed;
use crate::system::rseq::Area;
use crate::system::thread::ThreadId;

/// The owner may use its lists.
const OPEN: u8 = 0;
/// The owner's next use misses, and reopens them.
const SUSPENDED: u8 = 1;
/// A visitor has them, and leaves them suspended.
const TAKEN: u8 = 2;

/// A record's place among the others. The registry's lock guards it.
pub struct Membership {
    pub previous: &'static Record,
    pub next: &'static Record,
    /// `None` for a thread that did not survive a fork.
    pub owner: Option<ThreadId>,
}

/// A thread's cache, or its rseq area where libc has none. It outlives a thread that ends unnoticed.
#[repr(C)]
pub struct Record {
    /// Sections write here even while it is not registered, so no two threads share it.
    pub area: Area,
    busy: AtomicBool,
    access: AtomicU8,
    /// The bytes that the lists may hold. Written under the registry's lock.
    pub budget: Relaxed<usize>,
    /// Whether it has been refused more budget since it was last reopened. Written by the owner.
    pub is_cramped: Relaxed<bool>,
    /// The bytes that the lists hold. Written by whoever may use them.
    bytes: Relaxed<usize>,
    lists: UnsafeCell<ListArray>,
    pub(super) membership: UnsafeCell<Option<Membership>>,
}

// SAFETY: the flags let one thread at a time reach the lists, and a lock guards the membership.
unsafe impl Sync for Record {}

impl crate::metadata::pool::Pooled for Record {}

impl Record {
    pub const fn new() -> Self {
        Self {
            area: Area::unregistered(),
            busy: AtomicBool::new(false),
            access: AtomicU8::new(OPEN),
            budget: Relaxed::new(0),
            is_cramped: Relaxed::new(false),
            bytes: Relaxed::new(0),
            lists: UnsafeCell::new(ListArray::new()),
            membership: UnsafeCell::new(None),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Runs `work` on the lists, unless they are suspended or taken.
    ///
    /// # Safety
    /// The caller is the record's owner, and is not already in here.
    #[inline(always)]
    pub unsafe fn with_lists<T>(&self, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        self.busy.store(true, Unordered);
        compiler_fence(SeqCst);
        let result = if self.access.load(Acquire) != OPEN {
            crate::system::hint::cold_path();
            None
        } else {
            // SAFETY: a visitor that takes them after that load will see `busy`.
            Some(unsafe { self.work_on_lists(work) })
        };
        self.busy.store(false, Release);
        result
    }

    /// Makes the owner's next use miss. The caller holds the registry's lock.
    pub(super) fn suspend(&self) {
        self.access.store(SUSPENDED, Release);
    }

    /// Reopens suspended lists, for their owner. False if they were not suspended.
    #[inline]
    pub(super) fn reopen(&self) -> bool {
        self.access.load(Unordered) == SUSPENDED
            && self.access.compare_exchange(SUSPENDED, OPEN, Acquire, Unordered).is_ok()
    }

    /// Takes suspended lists, until [`Self::suspend`]. The caller holds the registry's lock.
    pub(super) fn take(&self) -> bool {
        self.access.compare_exchange(SUSPENDED, TAKEN, SeqCst, Unordered).is_ok()
    }

    /// Runs `work` on the lists, unless the owner is using them, or was when a fork left it behind.
    ///
    /// # Safety
    /// The caller holds the registry's lock, and has taken the record and then fenced all threads;
    /// or the owner is gone, or is the caller.
    pub(super) unsafe fn with_taken_lists<T>(&self, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        // SAFETY: an owner that raises its flag after the fence will see that they are taken.
        (!self.busy.load(Acquire)).then(|| unsafe { self.work_on_lists(work) })
    }

    /// # Safety
    /// No other thread is using the lists.
    #[inline(always)]
    unsafe fn work_on_lists<T>(&self, work: impl FnOnce(&mut Lists) -> T) -> T {
        // SAFETY: as the caller promises.
        work(&mut Lists::new(unsafe { &mut *self.lists.get() }, &self.bytes))
    }
}
