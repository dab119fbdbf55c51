//! Start-up, which the first allocation runs. It may come from anywhere, even from inside libc, so
//! nothing here allocates.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, Ordering};

use super::{HITS, PAGE_HEAP, PER_CPU, PER_THREAD, control, threads, upkeep_thread};
use crate::settings::{ModeChoice, Settings};
use crate::system::cpus::{self, CpuId};
use crate::system::lock::Lock;
use crate::system::membarrier::fence_cpu;
use crate::system::message::warn;
use crate::system::rseq;

/// Which front end serves small allocations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "lowercase"))]
pub enum Mode {
    /// A cache for each CPU, updated by restartable sequences.
    PerCpu,
    /// A cache for each thread.
    PerThread,
}

/// What start-up decided.
pub struct Started {
    pub settings: Settings,
    pub mode: Mode,
    /// Why that mode, as a phrase.
    pub reason: &'static str,
}

/// Written once, under [`START_LOCK`] and before [`DONE`] is set.
struct Decision(UnsafeCell<Started>);

// SAFETY: it is read only after `DONE` was seen set.
unsafe impl Sync for Decision {}

static DECISION: Decision =
    Decision(UnsafeCell::new(Started { settings: Settings::DEFAULT, mode: Mode::PerThread, reason: "" }));
static DONE: AtomicBool = AtomicBool::new(false);
pub(super) static START_LOCK: Lock<()> = Lock::new(());

/// Starts the allocator if nothing has yet.
#[inline]
pub fn started() -> &'static Started {
    if !DONE.load(Ordering::Acquire) {
        start();
    }
    // SAFETY: `DONE` is set, so the decision is written for good.
    unsafe { &*DECISION.0.get() }
}

pub(super) fn has_started() -> bool {
    DONE.load(Ordering::Acquire)
}

#[cold]
fn start() {
    let _held = START_LOCK.lock();
    if has_started() {
        return;
    }
    let settings = Settings::from_environment();
    PAGE_HEAP.configure(settings.backend, settings.huge_pages);
    control::apply_limits(settings.soft_limit, settings.hard_limit);
    settings.max_per_cpu_cache_bytes.inspect(|&bytes| PER_CPU.set_budget(bytes));
    settings.max_total_thread_cache_bytes.inspect(|&bytes| PER_THREAD.set_total(bytes));
    threads::prepare();
    upkeep_thread::prepare(settings.upkeep);
    let (mode, reason) = match start_per_cpu(settings.mode) {
        Ok(()) => (Mode::PerCpu, "restartable sequences and their fence are available"),
        Err(reason) => (Mode::PerThread, reason),
    };
    if settings.mode == ModeChoice::PerCpu && mode != Mode::PerCpu {
        warn(format_args!("RSEQ_ALLOC_MODE asks for per-CPU caches, but {reason}; using per-thread caches"));
    }
    #[cfg(feature = "profiling")]
    super::sampling::prepare(&settings);
    // SAFETY: the lock keeps other writers out, and `DONE` keeps readers out.
    unsafe { *DECISION.0.get() = Started { settings, mode, reason } };
    DONE.store(true, Ordering::Release);
}

fn start_per_cpu(choice: ModeChoice) -> Result<(), &'static str> {
    let require = |met: bool, otherwise| if met { Ok(()) } else { Err(otherwise) };
    require(choice != ModeChoice::PerThread, "RSEQ_ALLOC_MODE asks for it")?;
    require(rseq::is_available(), "the rseq system call is not available")?;
    require(fence_cpu(CpuId(0)), "the membarrier fence for rseq is not available")?;
    require(PER_CPU.start(cpus::id_bound()), "there is no address space for them")?;
    HITS.open(PER_CPU.gate().slabs());
    Ok(())
}
