//! Start-up, which the first allocation runs. It may come from anywhere, even from inside libc, so
//! nothing here allocates.

use super::blocks::threads;
use super::instance::{HITS, Mode, PAGE_HEAP, PER_CPU, PER_THREAD, START_LOCK, Started, decide, decided};
use super::{control, upkeep};
use crate::settings::{ModeChoice, Settings};
use crate::system::cpus::{self, CpuId};
use crate::system::membarrier::fence_cpu;
use crate::system::message::warn;
use crate::system::rseq;

/// Starts the allocator if nothing has yet.
#[inline]
pub fn started() -> &'static Started {
    decided().unwrap_or_else(start)
}

#[cold]
fn start() -> &'static Started {
    let _held = START_LOCK.lock();
    if let Some(started) = decided() {
        return started;
    }
    let settings = Settings::from_environment();
    PAGE_HEAP.configure(settings.backend, settings.huge_pages);
    control::apply_limits(settings.soft_limit, settings.hard_limit);
    settings.max_per_cpu_cache_bytes.inspect(|&bytes| PER_CPU.set_budget(bytes));
    settings.max_total_thread_cache_bytes.inspect(|&bytes| PER_THREAD.set_total(bytes));
    threads::prepare();
    upkeep::thread::prepare(settings.upkeep != crate::settings::Upkeep::Off);
    let (mode, reason) = match start_per_cpu(settings.mode) {
        Ok(()) => (Mode::PerCpu, "restartable sequences and their fence are available"),
        Err(reason) => (Mode::PerThread, reason),
    };
    if settings.mode == ModeChoice::PerCpu && mode != Mode::PerCpu {
        warn(format_args!("RSEQ_ALLOC_MODE asks for per-CPU caches, but {reason}; using per-thread caches"));
    }
    #[cfg(feature = "profiling")]
    crate::heap::sampling::prepare(&settings);
    // SAFETY: the lock is held, and nothing was decided.
    unsafe { decide(Started { settings, mode, reason }) }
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
