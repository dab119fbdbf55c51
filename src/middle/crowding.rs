//! How far a supply keeps away from the page heap's lock. This is bookkeeping only.
//!
//! A supply *tidies* by passing runs to the page heap so that they can merge there, which keeps the heap
//! compact. Where many arenas would queue for that lock, each tidies less often and keeps more pages.

use super::tuning::{LOCKS_PER_LOOK, LOCKS_PER_WAIT, LONGEST_PAUSE_PER_ARENA};
use crate::system::lock::LockCounts;

/// Two arenas can at worst take turns at the lock.
const NEVER_CROWDED: usize = 2;

/// One supply's view. All zeroes is the starting state.
pub struct Crowding {
    /// The frees that must come between two tidyings, and those that have come since the last.
    pause: usize,
    frees: usize,
    /// The lock's counts at the last look.
    seen: LockCounts,
}

impl Crowding {
    pub const NONE: Self = Self { pause: 0, frees: 0, seen: LockCounts { acquired: 0, contended: 0 } };

    pub fn is_crowded(&self) -> bool {
        self.pause > 0
    }

    #[inline]
    pub fn note_free(&mut self) {
        self.frees += 1;
    }

    #[inline]
    pub fn may_tidy(&self) -> bool {
        self.frees >= self.pause
    }

    /// Notes a tidying, and doubles the pause if too many have had to wait for the `lock` lately.
    pub fn note_tidying(&mut self, lock: LockCounts, arenas: usize) {
        self.frees = 0;
        let taken = lock.acquired.saturating_sub(self.seen.acquired);
        if taken >= LOCKS_PER_LOOK {
            if lock.contended.saturating_sub(self.seen.contended) * LOCKS_PER_WAIT > taken {
                let longest = LONGEST_PAUSE_PER_ARENA * arenas.saturating_sub(NEVER_CROWDED);
                self.pause = (2 * self.pause + 1).min(longest);
            }
            self.seen = lock;
        }
    }

    /// Ends a period.
    pub fn age(&mut self) {
        self.pause -= self.pause.div_ceil(4);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tidyings in 10,000 frees, while others take the lock 300 times for each and `waits` of them wait.
    fn tidyings(crowding: &mut Crowding, arenas: usize, waits: u64) -> usize {
        let tidies = |_: &usize| {
            crowding.note_free();
            let lock = crowding.seen + LockCounts { acquired: 300, contended: waits };
            crowding.may_tidy().then(|| crowding.note_tidying(lock, arenas)).is_some()
        };
        (0..10_000).filter(tidies).count()
    }

    #[test]
    fn only_many_arenas_that_queue_for_the_lock_tidy_less_and_they_recover() {
        let mut crowding = Crowding::NONE;
        assert_eq!(tidyings(&mut crowding, 2, 150), 10_000);
        assert_eq!(tidyings(&mut crowding, 64, 3), 10_000);
        assert!(!crowding.is_crowded());
        assert!(tidyings(&mut crowding, 64, 150) < 25 && crowding.is_crowded());
        (0..30).for_each(|_| crowding.age());
        assert_eq!(tidyings(&mut crowding, 64, 3), 10_000);
    }
}
