//! Work that is done once in each process, while any other thread that comes for it waits.

use core::sync::atomic::{AtomicU32, Ordering};
use core::time::Duration;

use crate::system::clock::now;
use crate::system::syscall::futex_wait;

/// Unlike `std::sync::Once`, this starts afresh in a forked child, and nobody waits for ever.
pub struct FirstTime {
    /// The id of the process that began the work.
    begun_in: AtomicU32,
    /// The id of the process that finished it.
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
        let process = std::process::id();
        if self.begun_in.swap(process, Ordering::Relaxed) != process {
            work();
            return self.done_in.store(process, Ordering::Release);
        }
        let mut deadline = None;
        while let done_in = self.done_in.load(Ordering::Acquire)
            && done_in != process
        {
            if now() > *deadline.get_or_insert_with(|| now() + LONGEST_WAIT) {
                return self.done_in.store(process, Ordering::Release);
            }
            futex_wait(&self.done_in, done_in, Some(LOOK_AGAIN));
        }
    }
}
