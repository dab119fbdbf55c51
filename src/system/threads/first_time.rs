//! Work that is done once in each process, while any other thread that comes for it waits.

use core::sync::atomic::{AtomicU32, Ordering};
use core::time::Duration;

use crate::system::clock::now;
use crate::system::syscall::futex_wait;

/// One more in each forked child than in its parent. A pid would not do: a child of `vfork` has another and
/// shares this memory, and a forked child may have the same in a new namespace.
static GENERATION: AtomicU32 = AtomicU32::new(1);

/// Lets a forked child do all such work again.
pub fn forget_after_fork() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
}

/// Unlike `std::sync::Once`, this starts afresh in a forked child, and nobody waits for ever.
pub struct FirstTime {
    /// The generation that began the work.
    begun_in: AtomicU32,
    /// The generation that finished it.
    done_in: AtomicU32,
}

impl FirstTime {
    pub const fn new() -> Self {
        Self { begun_in: AtomicU32::new(0), done_in: AtomicU32::new(0) }
    }

    /// The others wait because each of them may be about to end the process.
    pub fn run(&self, work: impl FnOnce()) {
        const LONGEST_WAIT: Duration = Duration::from_secs(60);
        const LOOK_AGAIN: Duration = Duration::from_millis(5);
        let generation = GENERATION.load(Ordering::Relaxed);
        if self.begun_in.swap(generation, Ordering::Relaxed) != generation {
            work();
            return self.done_in.store(generation, Ordering::Release);
        }
        let mut deadline = None;
        while let done_in = self.done_in.load(Ordering::Acquire)
            && done_in != generation
        {
            if now() > *deadline.get_or_insert_with(|| now() + LONGEST_WAIT) {
                return self.done_in.store(generation, Ordering::Release);
            }
            futex_wait(&self.done_in, done_in, Some(LOOK_AGAIN));
        }
    }
}
