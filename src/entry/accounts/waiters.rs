//! The tasks to wake when an account goes over its limit.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use core::task::Waker;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError, TryLockError};

use crate::heap::exempt::exempt_from_hard_limit;

/// No waker is woken, cloned or dropped under the lock, since that runs the runtime's code.
#[derive(Default)]
pub struct Waiters {
    list: Mutex<List>,
    /// Every place below this has been woken. Written under the lock.
    woken_below: AtomicU64,
    /// A wake is due. If the lock is held, its holder sees to that.
    is_due: AtomicBool,
}

#[derive(Default)]
struct List {
    wakers: BTreeMap<u64, Waker>,
    next_place: u64,
}

/// A task's entry, and a copy of its waker.
pub struct Place(u64, Waker);

impl Waiters {
    fn with_list<T>(&self, work: impl FnOnce(&mut List) -> T) -> T {
        let result = work(&mut self.list.lock().unwrap_or_else(PoisonError::into_inner));
        self.wake_if_due();
        result
    }

    /// Sees to it that the next [`Self::wake_all`] wakes `waker`. A task that is listed takes no lock.
    pub fn join(&self, place: &mut Option<Place>, waker: &Waker) {
        let is_listed = |Place(number, listed): &Place| {
            *number >= self.woken_below.load(Ordering::Acquire) && listed.will_wake(waker)
        };
        if place.as_ref().is_some_and(is_listed) {
            return;
        }
        self.leave(place);
        let (for_list, copy) = (waker.clone(), waker.clone());
        let number = self.with_list(|list| {
            let number = list.next_place;
            list.next_place += 1;
            exempt_from_hard_limit(|| list.wakers.insert(number, for_list));
            number
        });
        *place = Some(Place(number, copy));
    }

    pub fn leave(&self, place: &mut Option<Place>) {
        if let Some(Place(number, _copy)) = place.take() {
            let _waker = self.with_list(|list| list.wakers.remove(&number));
        }
    }

    /// This never waits, since every guard may come here, even in a forked child whose lock is held for good.
    #[cold]
    pub fn wake_all(&self) {
        self.is_due.store(true, Ordering::SeqCst);
        self.wake_if_due();
    }

    fn wake_if_due(&self) {
        loop {
            // Of a thread that asks for a wake and one that unlocks, at least one sees what the other did.
            fence(Ordering::SeqCst);
            let mut list = match self.is_due.load(Ordering::Relaxed).then(|| self.list.try_lock()) {
                Some(Ok(list)) => list,
                Some(Err(TryLockError::Poisoned(poisoned))) => poisoned.into_inner(),
                Some(Err(TryLockError::WouldBlock)) | None => return,
            };
            self.is_due.store(false, Ordering::SeqCst);
            self.woken_below.store(list.next_place, Ordering::Release);
            let wakers = core::mem::take(&mut list.wakers);
            drop(list);
            wakers.into_values().for_each(Waker::wake);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicBool);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    #[test]
    fn a_wake_does_not_wait_for_the_lock_and_its_holder_makes_up_for_it() {
        let (waiters, task) = (Waiters::default(), Arc::new(Task::default()));
        waiters.join(&mut None, &task.clone().into());
        waiters.with_list(|_| {
            waiters.wake_all();
            assert!(!task.0.load(Ordering::Relaxed));
        });
        assert!(task.0.load(Ordering::Relaxed));
    }
}
