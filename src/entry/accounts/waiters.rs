//! The tasks to wake when an account goes over its limit.

use core::sync::atomic::{AtomicU64, Ordering};
use core::task::Waker;
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::heap::exempt::exempt_from_hard_limit;

/// No waker is woken, cloned or dropped under the lock, since that runs the runtime's code.
#[derive(Default)]
pub struct Waiters {
    list: Mutex<List>,
    /// Every place below this has been woken. Written under the lock.
    woken_below: AtomicU64,
}

#[derive(Default)]
struct List {
    wakers: BTreeMap<u64, Waker>,
    next_place: u64,
}

/// A task's entry, and a copy of its waker.
pub struct Place(u64, Waker);

impl Waiters {
    fn lock(&self) -> MutexGuard<'_, List> {
        self.list.lock().unwrap_or_else(PoisonError::into_inner)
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
        let mut list = self.lock();
        let number = list.next_place;
        list.next_place += 1;
        exempt_from_hard_limit(|| list.wakers.insert(number, for_list));
        *place = Some(Place(number, copy));
    }

    pub fn leave(&self, place: &mut Option<Place>) {
        if let Some(Place(number, _copy)) = place.take() {
            let _waker = self.lock().wakers.remove(&number);
        }
    }

    #[cold]
    pub fn wake_all(&self) {
        let mut list = self.lock();
        self.woken_below.store(list.next_place, Ordering::Release);
        let wakers = core::mem::take(&mut list.wakers);
        drop(list);
        wakers.into_values().for_each(Waker::wake);
    }
}
