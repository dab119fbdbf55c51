//! Stamped blocks, passed among threads that are signalled, migrated and drained meanwhile.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::pthread::{Pthread, pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::Pid;
use rseq_alloc::RseqAlloc;
use testkit::Random;

/// Mostly a few small classes, so that threads meet in them; now and then anything up to 2 MiB.
pub fn any_size(random: &mut Random) -> usize {
    let most = match random.below(256) {
        0 => 2 << 20,
        1..8 => 128 << 10,
        8..64 => 2048,
        _ => 64,
    };
    (1 + random.below(most)).next_multiple_of(8)
}

/// A block from the allocator, with a stamp at both ends that is checked when it is dropped.
pub struct Stamped {
    start: *mut u8,
    layout: Layout,
    stamp: u64,
}

// SAFETY: it owns its block.
unsafe impl Send for Stamped {}

impl Stamped {
    /// `size` is a multiple of 8. `None` if memory has run out.
    pub fn new(size: usize, stamp: u64) -> Option<Self> {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: the size is not zero.
        let start = unsafe { RseqAlloc.alloc(layout) };
        (!start.is_null()).then(|| Self { start, layout, stamp }).inspect(Self::write)
    }

    fn ends(&self) -> [*mut u64; 2] {
        [self.start.cast(), self.start.wrapping_add(self.layout.size() - 8).cast()]
    }

    fn write(&self) {
        // SAFETY: both words are inside the block.
        self.ends().into_iter().for_each(|word| unsafe { word.write_volatile(self.stamp) });
    }

    fn check(&self, words: &[*mut u64]) {
        // SAFETY: the words are inside the block.
        let intact = words.iter().all(|word| unsafe { word.read_volatile() } == self.stamp);
        if !intact {
            eprintln!("the stamp of {:p} was lost", self.start);
            std::process::abort();
        }
    }

    pub fn resize(&mut self, size: usize) {
        self.check(&self.ends());
        // SAFETY: the block has this layout, and the size is not zero.
        self.start = unsafe { RseqAlloc.realloc(self.start, self.layout, size) };
        self.layout = Layout::from_size_align(size, 8).unwrap();
        assert!(!self.start.is_null());
        self.check(&self.ends()[..1]);
        self.write();
    }
}

impl Drop for Stamped {
    fn drop(&mut self) {
        self.check(&self.ends());
        // SAFETY: the block has this layout.
        unsafe { RseqAlloc.dealloc(self.start, self.layout) };
    }
}

/// The CPUs that the process may run on.
pub fn allowed_cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).collect()
}

/// Moves the calling thread to `cpu`. False if that is off line or forbidden.
pub fn move_to(cpu: usize) -> bool {
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).is_ok()
}

/// What the threads of one run share.
#[derive(Default)]
struct Arena {
    stop: AtomicBool,
    operations: AtomicU64,
    exchange: Mutex<Vec<Stamped>>,
    /// Workers that are alive, and so may be signalled. As numbers, since musl's `Pthread` is not `Send`.
    workers: Mutex<Vec<usize>>,
}

impl Arena {
    /// One short-lived thread's work.
    fn work(&self, mut random: Random) {
        self.workers.lock().unwrap().push(pthread_self() as usize);
        let (cpus, mut held) = (allowed_cpus(), Vec::new());
        for _ in (0..50).take_while(|_| !self.stop.load(Ordering::Relaxed)) {
            // Swings deeper than a cache make it grow, overflow and steal.
            let depth = 1 << random.below(11);
            for _ in 0..2000 {
                if random.below(2 * depth) >= held.len() {
                    held.push(Stamped::new(any_size(&mut random), random.bits()).unwrap());
                } else {
                    let mut block = held.swap_remove(random.below(held.len()));
                    if random.below(16) == 0 {
                        block.resize(any_size(&mut random));
                    }
                }
            }
            self.operations.fetch_add(2000, Ordering::Relaxed);
            std::mem::swap(&mut held, &mut self.exchange.lock().unwrap());
            move_to(cpus[random.below(cpus.len())]);
        }
        self.workers.lock().unwrap().retain(|&worker| worker != pthread_self() as usize);
    }

    /// Strands memory in one class after another, and hands the survivors to the workers. So they meet in mixed
    /// spans, and in spans whose pages are being released.
    fn strand(&self) {
        let mut random = Random::new(u64::MAX);
        while !self.stop.load(Ordering::Relaxed) {
            let most = 4 << random.below(9);
            let size = 8 * (2 + random.below(most));
            let mut blocks: Vec<_> =
                (0..(1 << 20) / size).map(|_| Stamped::new(size, random.bits()).unwrap()).collect();
            blocks.retain(|_| random.below(16) == 0);
            blocks.iter().for_each(|block| _ = rseq_alloc::should_move(block.start));
            let mut exchange = self.exchange.lock().unwrap();
            let room = 10_000usize.saturating_sub(exchange.len());
            exchange.extend(blocks.into_iter().take(room));
            drop(exchange);
            thread::sleep(Duration::from_millis(2));
        }
    }

    fn disturb(&self) {
        let (mut random, cpus) = (Random::new(0), allowed_cpus());
        while !self.stop.load(Ordering::Relaxed) {
            self.workers
                .lock()
                .unwrap()
                .iter()
                .for_each(|&worker| pthread_kill(worker as Pthread, Signal::SIGUSR1).unwrap());
            match random.below(200) {
                0 => _ = rseq_alloc::release_free_memory(),
                1 => rseq_alloc::set_max_per_cpu_cache_bytes(64 << 10 << random.below(7)),
                2 => rseq_alloc::set_max_total_thread_cache_bytes(64 << 10 << random.below(10)),
                3 => _ = rseq_alloc::stats(),
                4 => _ = rseq_alloc::upkeep(),
                _ => _ = rseq_alloc::release_cpu_memory(cpus[random.below(cpus.len())]),
            }
            thread::sleep(Duration::from_micros(50));
        }
    }
}

/// Keeps `threads` short-lived workers busy for as long as `meanwhile` runs, which is given a way to
/// count their operations. Every block has been freed by the time this returns.
pub fn run(threads: u64, meanwhile: impl FnOnce(&dyn Fn() -> u64)) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    extern "C" fn ignore(_: i32) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(Signal::SIGUSR1, &action) }.unwrap();

    let arena = &Arena::default();
    thread::scope(|scope| {
        let _stop = StopOnDrop(&arena.stop);
        scope.spawn(|| arena.disturb());
        scope.spawn(|| arena.strand());
        for lane in 0..threads {
            scope.spawn(move || {
                for generation in (1..).take_while(|_| !arena.stop.load(Ordering::Relaxed)) {
                    scope.spawn(move || arena.work(Random::new(generation * threads + lane))).join().unwrap();
                }
            });
        }
        meanwhile(&|| arena.operations.load(Ordering::Relaxed));
    });
}
