//! A thread that keeps changing CPU, against the same thread pinned.

use std::time::{Duration, Instant};

use catalog::figures;

use super::threads::Requests;
use crate::footprint::threaded;
use crate::timing::Run;

/// The time between changes of CPU.
const STAY: Duration = Duration::from_millis(1);
/// Hopping and pinned stretches of this many stays alternate, so that drift falls on both alike.
const STAYS: usize = 20;

#[derive(Default)]
struct Total {
    time: Duration,
    operations: usize,
}

impl Total {
    /// The kernel's work of moving the thread is not timed. Cold hardware caches are, and cost
    /// every allocator something.
    fn stay_on(&mut self, cpu: usize, requests: &mut Requests) {
        pin_to(cpu);
        let start = Instant::now();
        self.operations += Run::lasting(STAY).repeat(|| (0..8).map(|_| requests.serve(|| ())).sum());
        self.time += start.elapsed();
    }

    fn nanos_each(&self) -> f64 {
        self.time.as_nanos() as f64 / self.operations as f64
    }
}

pub fn hopping() -> f64 {
    threaded(|| {
        let cpus = allowed_cpus();
        assert!(cpus.len() > 1, "this workload needs two CPUs");
        let mut requests = Requests::new(0);
        let (mut hopping, mut pinned) = (Total::default(), Total::default());
        let mut route = cpus.iter().copied().cycle();
        let mut next_cpu = || route.next().expect("the route has no end");
        Run::start().repeat(|| {
            (0..STAYS).for_each(|_| hopping.stay_on(next_cpu(), &mut requests));
            let home = next_cpu();
            // Arriving there is a hop too.
            hopping.stay_on(home, &mut requests);
            (0..STAYS).for_each(|_| pinned.stay_on(home, &mut requests));
            1
        });
        figures::print(figures::PINNED_NS, pinned.nanos_each());
        figures::print(figures::SLOWDOWN, hopping.nanos_each() / pinned.nanos_each());
        hopping.nanos_each()
    })
}

fn no_cpus() -> libc::cpu_set_t {
    // SAFETY: the set is an array of integers, and all zeros is the empty one.
    unsafe { std::mem::zeroed() }
}

fn allowed_cpus() -> Vec<usize> {
    let mut set = no_cpus();
    // SAFETY: the pointer is to a set of the size given.
    assert_eq!(unsafe { libc::sched_getaffinity(0, size_of_val(&set), &raw mut set) }, 0);
    // SAFETY: every index is within the set.
    (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) }).collect()
}

fn pin_to(cpu: usize) {
    let mut set = no_cpus();
    // SAFETY: the index came from a set of this type, and the pointer is to one of the size given.
    let status = unsafe {
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &raw const set)
    };
    assert_eq!(status, 0, "cannot move to CPU {cpu}");
}
