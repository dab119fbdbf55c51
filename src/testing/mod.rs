//! Working fakes, and other things that the unit tests share.

pub mod fake_memory;
pub mod fake_os;
pub mod fake_source;
#[cfg(loom)]
mod orderings;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::pthread::{pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::Pid;
use proptest::test_runner::{Config, RngSeed};

use crate::metadata::page_map::PageMap;
use crate::metadata::size_class::SizeClass;
use crate::system::cpus::CpuId;
use crate::system::rseq::{Area, libc_area};

/// The seed of the tests that make random cases: `TEST_SEED` if that is set, and otherwise always the same.
pub fn seed() -> u64 {
    std::env::var("TEST_SEED").map_or(0x5305_3053, |seed| seed.parse().expect("TEST_SEED is a number"))
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(seed()), failure_persistence: None, ..Config::default() }
}

/// Layers refer to each other for good, as statics do.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// An empty page map.
pub fn page_map() -> &'static PageMap {
    // SAFETY: all zeroes is an empty map. Built in place, it stays untouched and off the stack.
    unsafe { &*std::alloc::alloc_zeroed(std::alloc::Layout::new::<PageMap>()).cast::<PageMap>() }
}

/// The CPUs that the process may run on.
pub fn allowed_cpus() -> Vec<CpuId> {
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).map(|cpu| CpuId(cpu as u32)).collect()
}

/// Moves the calling thread to `cpu`. False if that CPU has gone off line.
pub fn move_to(cpu: CpuId) -> bool {
    let mut only = CpuSet::new();
    only.set(cpu.index()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).is_ok()
}

/// The calling thread's area, registered here if libc has none.
pub fn own_area() -> &'static Area {
    thread_local!(static OWN: &'static Area = {
        let area = leak(Area::unregistered());
        // SAFETY: the area is never freed, and stays on this thread.
        assert!(unsafe { area.register() });
        area
    });
    libc_area().unwrap_or_else(|| OWN.with(|area| *area))
}

pub fn class_of(size: usize) -> SizeClass {
    SizeClass::of(size, 1).unwrap()
}

/// Runs `work` while another thread keeps sending this one a signal.
pub fn under_signals(work: impl FnOnce()) {
    extern "C" fn ignore(_: i32) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(Signal::SIGUSR1, &action) }.unwrap();
    let (target, done) = (pthread_self(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                pthread_kill(target, Signal::SIGUSR1).unwrap();
                std::thread::sleep(Duration::from_micros(20));
            }
        });
        let outcome = catch_unwind(AssertUnwindSafe(work));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}
