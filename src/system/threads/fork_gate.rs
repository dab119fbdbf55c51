//! A lock that knows its holder, can be waited for with a time limit, and can be reset in a forked
//! child. It keeps `fork` apart from libc's functions that would deadlock with it.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;

use super::thread;
use crate::system::clock::now;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{futex_wait, futex_wake};

const OPEN: u32 = 0;
const CLOSED: u32 = 1;
const CLOSED_WITH_SLEEPERS: u32 = 2;

/// One thread at a time is inside. It guards no data.
pub struct Gate {
    state: AtomicU32,
    /// The identity of the thread inside, or zero. Only that thread can find itself here.
    inside: Relaxed<usize>,
}

impl Gate {
    pub const fn new() -> Self {
        Self { state: AtomicU32::new(OPEN), inside: Relaxed::new(0) }
    }

    /// False means that the time ran out, or that the caller was inside already.
    pub fn enter(&self, time_limit: Option<Duration>) -> bool {
        if self.inside.get() == thread::identity() {
            return false;
        }
        if self.state.compare_exchange(OPEN, CLOSED, Acquire, Acquire).is_err() {
            let deadline = time_limit.map(|limit| now() + limit);
            while self.state.swap(CLOSED_WITH_SLEEPERS, Acquire) != OPEN {
                let left = deadline.map(|deadline| deadline.saturating_sub(now()));
                if left == Some(Duration::ZERO) {
                    return false;
                }
                futex_wait(&self.state, CLOSED_WITH_SLEEPERS, left);
            }
        }
        self.inside.set(thread::identity());
        true
    }

    /// Opens the gate. A forked child may call this whoever was inside.
    pub fn leave(&self) {
        self.inside.set(0);
        if self.state.swap(OPEN, Release) == CLOSED_WITH_SLEEPERS {
            futex_wake(&self.state);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_lets_one_thread_in_once_and_the_next_after_that_has_left() {
        let gate = Gate::new();
        assert!(gate.enter(None) && !gate.enter(None));
        std::thread::scope(|scope| {
            assert!(!scope.spawn(|| gate.enter(Some(Duration::from_millis(5)))).join().unwrap());
            let next = scope.spawn(|| gate.enter(None));
            std::thread::sleep(Duration::from_millis(20));
            assert!(!next.is_finished());
            gate.leave();
            assert!(next.join().unwrap());
        });
    }
}
