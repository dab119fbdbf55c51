//! A futex lock that a forking thread can hold while fork handlers allocate.
//! The order in which locks are taken is in `lock_order`.

use core::cell::UnsafeCell;
use core::ops::{Add, Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use core::time::Duration;

use super::thread;
use crate::system::clock::now;
use crate::system::lock_order::{Held, Ranked};
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{futex_wait, futex_wake};

const FREE: u32 = 0;
const HELD: u32 = 1;
const HELD_WITH_SLEEPERS: u32 = 2;

/// Pauses before sleeping: a few microseconds, several times the longest usual hold.
const SPINS: u32 = 200;
/// A waiter gives up on a holder only once it has itself been run this often. Where a quota or a
/// hypervisor holds all threads back alike, the holder's turn comes sooner than that.
const TURNS_TO_GIVE_UP: u32 = 10;

/// The thread that holds every lock for a `fork`, or zero. Only that thread can find itself here,
/// so the accesses need no ordering.
static FORKING_THREAD: AtomicUsize = AtomicUsize::new(0);

/// Lets the calling thread pass through every lock, or ends that.
///
/// # Safety
/// While `passing`, the caller holds every lock by [`RawLock::acquire`], and has no guard.
pub unsafe fn set_passing_for_fork(passing: bool) {
    FORKING_THREAD.store(if passing { thread::identity() } else { 0 }, Unordered);
}

/// How often a lock was taken, and how often that meant waiting.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockCounts {
    pub acquired: u64,
    pub contended: u64,
}

impl Add for LockCounts {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { acquired: self.acquired + other.acquired, contended: self.contended + other.contended }
    }
}

/// The lock without its data. All zeroes is a free lock.
pub struct RawLock {
    state: AtomicU32,
    contended: Relaxed<u32>,
    acquired: Relaxed<u64>,
}

impl RawLock {
    #[inline]
    fn try_acquire(&self) -> bool {
        self.state.compare_exchange(FREE, HELD, Acquire, Unordered).is_ok()
    }

    /// Takes the lock. False means that the caller is the forking thread and had it already.
    #[inline]
    pub fn acquire(&self) -> bool {
        let taken = self.try_acquire() || self.wait();
        self.acquired.count();
        taken
    }

    fn spin(&self) -> bool {
        (0..SPINS).any(|_| {
            core::hint::spin_loop();
            self.state.load(Unordered) == FREE && self.try_acquire()
        })
    }

    #[cold]
    fn wait(&self) -> bool {
        if FORKING_THREAD.load(Unordered) == thread::identity() {
            return false;
        }
        let spun = self.spin();
        while !spun && self.state.swap(HELD_WITH_SLEEPERS, Acquire) != FREE {
            futex_wait(&self.state, HELD_WITH_SLEEPERS, None);
        }
        self.contended.set(self.contended.get().wrapping_add(1));
        true
    }

    /// Gives the lock up.
    ///
    /// # Safety
    /// The caller acquired it, and no longer uses its data.
    #[inline]
    pub unsafe fn release(&self) {
        if self.state.swap(FREE, Release) == HELD_WITH_SLEEPERS {
            futex_wake(&self.state);
        }
    }

    /// Whether some thread had it a moment ago.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.state.load(Unordered) != FREE
    }

    pub fn counts(&self) -> LockCounts {
        LockCounts { acquired: self.acquired.get(), contended: self.contended.get().into() }
    }
}

/// A lock around the data that it guards.
#[repr(C)]
pub struct Lock<T> {
    raw: RawLock,
    data: UnsafeCell<T>,
}

// SAFETY: the lock lets one thread at a time reach the data.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T: Ranked> Lock<T> {
    pub const fn new(data: T) -> Self {
        let (contended, acquired) = (Relaxed::new(0), Relaxed::new(0));
        let raw = RawLock { state: AtomicU32::new(FREE), contended, acquired };
        Self { raw, data: UnsafeCell::new(data) }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        Guard { lock: self, _held: Held::waiting(T::RANK), release: self.raw.acquire() }
    }

    /// For reading statistics, which should not show in them.
    pub fn lock_uncounted(&self) -> Guard<'_, T> {
        Guard {
            lock: self,
            _held: Held::waiting(T::RANK),
            release: self.raw.try_acquire() || self.raw.wait(),
        }
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.raw.try_acquire().then(|| Guard { lock: self, _held: Held::tried(T::RANK), release: true })
    }

    pub fn raw(&self) -> &RawLock {
        &self.raw
    }
}

/// A lock that a thread can stop waiting for, once its holder is seen to make no progress.
#[repr(C)]
pub struct WatchedLock<T> {
    /// One more than the count of acquisitions at which the lock was last found stalled.
    stalled_at: Relaxed<u64>,
    lock: Lock<T>,
}

impl<T: Ranked> WatchedLock<T> {
    pub const fn new(data: T) -> Self {
        Self { stalled_at: Relaxed::new(0), lock: Lock::new(data) }
    }

    /// Whether some thread has given up on the lock's present holder.
    fn is_stalled(&self) -> bool {
        self.stalled_at.get() == self.lock.raw.acquired.get() + 1
    }

    /// `None` if the lock has not changed hands for `patience`, although this thread could run.
    #[inline]
    pub fn lock_unless_stalled(&self, patience: Duration) -> Option<Guard<'_, T>> {
        let held = Held::waiting(T::RANK);
        let release = if self.lock.raw.try_acquire() { true } else { self.wait(patience)? };
        self.lock.raw.acquired.count();
        Some(Guard { lock: &self.lock, _held: held, release })
    }

    /// As [`RawLock::acquire`], or `None`.
    #[cold]
    fn wait(&self, patience: Duration) -> Option<bool> {
        let raw = &self.lock.raw;
        if FORKING_THREAD.load(Unordered) == thread::identity() {
            return Some(false);
        }
        if !raw.spin() {
            let (mut holder, mut since, mut turns) = (raw.acquired.get(), now(), 0);
            // Leaving only after this swap passes on any wake-up that was meant for this thread.
            while raw.state.swap(HELD_WITH_SLEEPERS, Acquire) != FREE {
                if raw.acquired.get() != holder {
                    (holder, since, turns) = (raw.acquired.get(), now(), 0);
                } else if self.is_stalled()
                    || (turns >= TURNS_TO_GIVE_UP && now().saturating_sub(since) >= patience)
                {
                    self.stalled_at.set(holder + 1);
                    return None;
                }
                futex_wait(&raw.state, HELD_WITH_SLEEPERS, Some(patience / TURNS_TO_GIVE_UP));
                turns += 1;
            }
        }
        raw.contended.set(raw.contended.get().wrapping_add(1));
        Some(true)
    }
}

impl<T> Deref for WatchedLock<T> {
    type Target = Lock<T>;
    #[inline]
    fn deref(&self) -> &Lock<T> {
        &self.lock
    }
}

/// Access to a lock's data.
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    _held: Held,
    release: bool,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this thread holds the lock.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this thread holds the lock, and no code takes a lock twice.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.release {
            // SAFETY: this guard acquired the lock, and its borrows have ended.
            unsafe { self.lock.raw.release() }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::lock_order::rank;

    rank!(u64, Observer);
    rank!(Relaxed<usize>, Observer);

    #[test]
    fn excludes_threads_that_are_preempted_while_holding_it() {
        let lock = Lock::new(0u64);
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for round in 0..5_000 {
                        let mut count = lock.lock();
                        let seen = *count;
                        if round % 100 == 0 {
                            std::thread::yield_now();
                        }
                        *count = seen + 1;
                    }
                });
            }
        });
        assert_eq!(*lock.lock(), 40_000);
    }

    #[test]
    fn a_waiter_gives_up_on_a_stalled_holder_and_trusts_the_next() {
        let (lock, patience) = (WatchedLock::new(()), Duration::from_millis(1));
        assert!(lock.raw().acquire());
        assert!(lock.lock_unless_stalled(patience).is_none() && lock.is_stalled());
        assert!(lock.lock_unless_stalled(Duration::MAX).is_none());
        // SAFETY: this thread acquired it.
        unsafe { lock.raw().release() };
        assert!(lock.lock_unless_stalled(patience).is_some() && !lock.is_stalled());
    }

    #[test]
    fn a_failed_try_leaves_the_lock_held() {
        let lock = Lock::new(());
        let _held = lock.lock();
        assert!(lock.try_lock().is_none());
        assert!(lock.try_lock().is_none());
    }
}
