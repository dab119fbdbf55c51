//! How many arenas a process needs, to judge by its CPU time and by what evictions cost its threads.

use core::time::Duration;

use crate::middle::tuning::{
    ARENAS_PER_FOUR_CPUS, EVICTION_BURST, FENCES_IN_A_QUEUE, LOAD_INTERVAL, TIME_PER_EVICTION,
};
use crate::system::memory::Os;

/// An eviction shows two threads on two CPUs, so after one a process may have this many arenas.
const AFTER_ANY_EVICTION: usize = 2;

pub struct Need {
    /// When the CPU time was last read, and what it was.
    read_at: Duration,
    cpu_time: Duration,
    /// The arenas that each of the last two readings allowed.
    allowed: [usize; 2],
    /// When the recent evictions will have been paid for, at the rate that is allowed.
    paid_at: Duration,
    /// The evictions since the first one of this round, and when that was.
    evictions: u32,
    first_eviction: Duration,
}

impl Need {
    pub const fn new() -> Self {
        let zero = Duration::ZERO;
        Self {
            read_at: zero,
            cpu_time: zero,
            allowed: [0; 2],
            paid_at: zero,
            evictions: 0,
            first_eviction: zero,
        }
    }

    /// Whether a thread that is new or `evicted` shows that `leased` arenas are too few.
    pub fn wants_another(&mut self, os: &impl Os, leased: usize, evicted: bool) -> bool {
        if leased < if evicted { AFTER_ANY_EVICTION } else { 1 } {
            return true;
        }
        let now = os.now();
        if now.saturating_sub(self.read_at) >= LOAD_INTERVAL {
            let (cpu_time, passed) = (os.process_time(), (now - self.read_at).as_micros());
            let used = cpu_time.saturating_sub(self.cpu_time).as_micros();
            self.allowed =
                [((ARENAS_PER_FOUR_CPUS * used + passed) / (4 * passed)) as usize, self.allowed[0]];
            self.read_at = now;
            self.cpu_time = cpu_time;
        }
        let cost = TIME_PER_EVICTION / leased as u32;
        self.paid_at = self.paid_at.max(now) + cost;
        let too_often = self.paid_at - now > cost * EVICTION_BURST;
        if too_often {
            self.paid_at = now;
        }
        let queued = os.fences_under_way() >= FENCES_IN_A_QUEUE;
        let wanted = too_often || queued || leased < self.allowed[0].min(self.allowed[1]);
        if self.evictions == 0 {
            self.first_eviction = now;
        }
        self.evictions = if wanted { 0 } else { self.evictions.saturating_add(1) };
        wanted
    }

    /// Ends a round, and says how many of the `leased` arenas it did not need. The answer is zero if
    /// evictions were rare: each CPU then has its own arena, and ending a lease would only cause fences.
    pub fn surplus(&mut self, os: &impl Os, leased: usize) -> usize {
        let evictions = core::mem::take(&mut self.evictions);
        if evictions <= EVICTION_BURST {
            return 0;
        }
        // Twice as many as their rate asks for, since there will be more of them with fewer arenas.
        let passed = os.now().saturating_sub(self.first_eviction).as_micros().max(1);
        let by_rate = (2 * (TIME_PER_EVICTION * evictions).as_micros()).div_ceil(passed) as usize;
        leased.saturating_sub(by_rate.max(self.allowed[0]).max(self.allowed[1]).max(AFTER_ANY_EVICTION))
    }
}
