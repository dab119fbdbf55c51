//! What the allocator keeps for one thread, and how another thread may borrow it.
//!
//! The owner raises `busy`, then looks at `claimed`. A borrower raises `claimed`, makes every thread
//! run a memory barrier, then looks at `busy`. At least one of the two sees the other's flag and
//! stays out, so the owner needs no atomic instruction and no barrier of its own.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release, SeqCst};
use core::sync::atomic::{AtomicBool, compiler_fence};

use super::lists::{ListArray, Lists};
use crate::system::relaxed::Relaxed;
use crate::system::rseq::Area;
use crate::system::thread::ThreadId;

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
    claimed: AtomicBool,
    /// The bytes that the lists may hold. Written under the registry's lock.
    pub budget: Relaxed<usize>,
    /// The bytes that the lists hold. Written by whoever may use them.
    bytes: Relaxed<usize>,
    lists: UnsafeCell<ListArray>,
    pub(super) membership: UnsafeCell<Option<Membership>>,
}

// SAFETY: the flags let one thread at a time reach the lists, and a lock guards the membership.
unsafe impl Sync for Record {}

impl Record {
    pub const fn new() -> Self {
        Self {
            area: Area::unregistered(),
            busy: AtomicBool::new(false),
            claimed: AtomicBool::new(false),
            budget: Relaxed::new(0),
            bytes: Relaxed::new(0),
            lists: UnsafeCell::new(ListArray::new()),
            membership: UnsafeCell::new(None),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Runs `work` on the lists, unless another thread has claimed them.
    ///
    /// # Safety
    /// The caller is the record's owner, and is not already in here.
    #[inline(always)]
    pub unsafe fn with_lists<T>(&self, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        self.busy.store(true, Unordered);
        compiler_fence(SeqCst);
        let result = if self.claimed.load(Acquire) {
            crate::system::hint::cold_path();
            None
        } else {
            // SAFETY: a borrower that raises its flag after that load will see `busy`.
            Some(unsafe { self.work_on_lists(work) })
        };
        self.busy.store(false, Release);
        result
    }

    pub(super) fn set_claimed(&self, claimed: bool) {
        self.claimed.store(claimed, Release);
    }

    /// Runs `work` on the lists, unless the owner is, or for ever was, in the middle of using them.
    ///
    /// # Safety
    /// The caller holds the registry's lock, and has claimed the record and then fenced all threads;
    /// or the owner is gone, or is the caller.
    pub(super) unsafe fn borrow_lists<T>(&self, work: impl FnOnce(&mut Lists) -> T) -> Option<T> {
        // SAFETY: an owner that raises its flag after the fence will see the claim.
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
