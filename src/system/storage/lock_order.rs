//! The order of all locks, which debug builds assert.
//!
//! A thread that holds a lock waits only for one of a later rank, and so never for a second of the same. It may
//! try any lock. `fork` takes glibc's stream list first, and then all of these in order.

#[cfg(debug_assertions)]
use super::local::local;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Start-up, and the making of slabs and of arenas, whose locks only `fork` waits for.
    Structure,
    /// Upkeep's clock and history, and the control group's files.
    Upkeep,
    /// A slab's name, limits and capacities.
    Slab,
    /// A visit to all thread records.
    Visit,
    /// The thread records and their budgets.
    Threads,
    /// Which CPU holds which arena.
    Leases,
    /// A transfer cache, a central list, a supply or a set of mixed spans.
    Middle,
    /// Mapping more address space.
    AddressSpace,
    /// The page heap's free runs and span records, its fallback mappings, or its samples of density.
    Pages,
    /// The records of the profiler, the guarded slots, the ledger or the accounts.
    #[allow(dead_code, reason = "a build may have no observer")]
    Observer,
}

/// What a lock can guard.
pub trait Ranked {
    const RANK: Rank;
}

/// Gives the locks around a type their rank.
macro_rules! rank {
    ($guarded:ty, $rank:ident) => {
        impl $crate::system::lock_order::Ranked for $guarded {
            const RANK: $crate::system::lock_order::Rank = $crate::system::lock_order::Rank::$rank;
        }
    };
}
pub(crate) use rank;

rank!((), Structure);

/// How many locks of each rank a thread holds.
#[cfg(debug_assertions)]
pub type HeldLocks = [core::cell::Cell<u8>; Rank::Observer as usize + 1];

/// Counts a lock as the calling thread's until it is dropped.
pub struct Held(#[cfg(debug_assertions)] Option<Rank>);

impl Held {
    /// For a lock that the thread is about to wait for.
    #[inline(always)]
    pub fn waiting(rank: Rank) -> Self {
        assert_none_held_from(rank, "waiting for a lock");
        Self::tried(rank)
    }

    #[inline(always)]
    pub fn tried(_rank: Rank) -> Self {
        #[cfg(debug_assertions)]
        return Self(own_locks().map(|held| {
            held[_rank as usize].update(|count| count + 1);
            _rank
        }));
        #[cfg(not(debug_assertions))]
        Self()
    }
}

#[cfg(debug_assertions)]
impl Drop for Held {
    fn drop(&mut self) {
        if let Some(rank) = self.0 {
            local().held_locks[rank as usize].update(|count| count - 1);
        }
    }
}

/// `None` where another process may be running on the thread's storage, as loom's threads do too. Also where the
/// layers' tests have this heap as the C heap, since their fakes allocate from it under the locks of another.
#[cfg(debug_assertions)]
fn own_locks() -> Option<&'static HeldLocks> {
    (!(local().seat.is_shared() || cfg!(any(loom, all(test, feature = "malloc")))))
        .then_some(&local().held_locks)
}

#[cfg(debug_assertions)]
fn holds_any_from(rank: Rank) -> bool {
    own_locks().is_some_and(|held| held[rank as usize..].iter().any(|count| count.get() != 0))
}

/// Aborts a debug build if the calling thread holds a lock of this rank or a later one. A panic would allocate.
#[inline(always)]
fn assert_none_held_from(_rank: Rank, _doing: &str) {
    #[cfg(debug_assertions)]
    if holds_any_from(_rank) {
        let held = local().held_locks.each_ref().map(core::cell::Cell::get);
        crate::system::message::fatal(format_args!("{_doing} at rank {_rank:?}, with {held:?} held by rank"));
    }
}

/// For a call in which the program's code may allocate.
#[inline(always)]
pub fn assert_no_lock_held() {
    assert_none_held_from(Rank::Structure, "calling code that may allocate");
}

#[cfg(all(test, debug_assertions, not(feature = "malloc")))]
mod tests {
    use nix::sys::signal::Signal::SIGABRT;
    use nix::sys::wait::{WaitStatus, waitpid};
    use nix::unistd::{ForkResult, fork};

    use super::*;
    use crate::system::lock::Lock;

    struct Late;
    rank!(Late, Pages);

    fn aborts(body: impl FnOnce()) -> bool {
        // SAFETY: the child takes only the test's own locks, and leaves by `_exit`.
        unsafe {
            let ForkResult::Parent { child } = fork().unwrap() else {
                libc::prctl(libc::PR_SET_DUMPABLE, 0);
                body();
                libc::_exit(0)
            };
            matches!(waitpid(child, None), Ok(WaitStatus::Signaled(_, SIGABRT, _)))
        }
    }

    #[test]
    fn waiting_out_of_order_aborts_and_trying_does_not() {
        let (early, late, peer) = (Lock::new(()), Lock::new(Late), Lock::new(Late));
        assert!(!aborts(|| drop((early.lock(), late.lock()))));
        assert!(!aborts(|| drop((late.lock(), peer.try_lock(), early.try_lock()))));
        assert!(aborts(|| drop((late.lock(), early.lock()))));
        assert!(aborts(|| drop((late.try_lock(), peer.lock()))));
        assert!(aborts(|| {
            let _held = early.lock();
            assert_no_lock_held();
        }));
        drop((early.lock(), late.lock()));
        assert_no_lock_held();
    }
}
