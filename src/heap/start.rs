//! Start-up, which the first allocation runs. It may come from anywhere, even from inside libc, so
//! nothing here allocates.

use super::instance::{HEAP, Mode, PAGE_HEAP, PER_CPU, PER_THREAD, START_LOCK, Started, decide, decided};
use super::observers::observers;
use super::{threads, upkeep_thread};
use crate::settings::{Backend, HugePages, ModeChoice, Settings};
use crate::system::cpus::CpuId;
use crate::system::local::{Local, local};
use crate::system::membarrier::fence_cpu;
use crate::system::message::warn;
use crate::system::rseq;
use crate::system::stack::for_start_up;

/// The calling thread's storage, once the allocator has started and the thread has been bound.
#[inline(always)]
pub(super) fn bound_thread() -> &'static Local {
    let local = local();
    if !local.bound.get() {
        threads::bind(started().mode);
    }
    local
}

/// Prepares for a child process that will share the calling thread's storage for an unknown time.
#[cfg(all(feature = "malloc", target_env = "gnu"))]
pub fn share_thread_for_good() {
    threads::share_for_good(bound_thread());
}

/// Creates the hook for threads that exit. The caller holds the start lock.
pub(super) fn prepare_for_exits() {
    extern "C" fn at_thread_exit(_: *mut core::ffi::c_void) {
        // The upkeep thread may be asleep, and this may be the last thread that it waits for.
        upkeep_thread::rouse();
        threads::unbind();
    }
    threads::prepare(at_thread_exit);
}

/// Starts the allocator if nothing has yet.
#[inline]
pub fn started() -> &'static Started {
    decided().unwrap_or_else(|| for_start_up(start))
}

#[cold]
#[inline(never)]
fn start() -> &'static Started {
    let _held = START_LOCK.lock();
    if let Some(started) = decided() {
        return started;
    }
    let settings = Settings::from_environment();
    PAGE_HEAP.configure(settings.backend, settings.huge_pages, settings.keep_free);
    if let Some(guest) = &HEAP.tiers().guest {
        guest.pages.configure(Backend::Legacy, HugePages::Never, settings.keep_free);
    }
    let limits = &HEAP.upkeep.limits;
    limits.set(&PAGE_HEAP, settings.soft_limit, settings.hard_limit);
    limits.set_shares(settings.soft_limit_percent, settings.hard_limit_percent);
    // Now, since the program may later confine itself.
    limits.follow_group(&PAGE_HEAP);
    HEAP.upkeep.start(settings.keep_free);
    if let Some(bytes) = settings.max_per_cpu_cache_bytes {
        PER_CPU.set_budget(&local().seat, bytes);
    }
    if let Some(bytes) = settings.max_total_thread_cache_bytes {
        PER_THREAD.set_total(bytes);
    }
    prepare_for_exits();
    // SAFETY: a sample is a block, and none is given out before start-up has ended.
    #[cfg(feature = "accounts")]
    unsafe {
        super::accounts::prepare_filter();
    }
    let (mode, reason) = match check_per_cpu(settings.mode) {
        Ok(()) => (Mode::PerCpu, "restartable sequences and their fence are available"),
        Err(reason) => (Mode::PerThread, reason),
    };
    if settings.mode == ModeChoice::PerCpu && mode != Mode::PerCpu {
        warn(format_args!("RSEQ_ALLOC_MODE asks for per-CPU caches, but {reason}; using per-thread caches"));
    }
    observers().for_each(|observer| observer.at_start(&settings));
    // SAFETY: the lock is held, and nothing was decided.
    unsafe { decide(Started { settings, mode, reason }) }
}

fn check_per_cpu(choice: ModeChoice) -> Result<(), &'static str> {
    let require = |met: bool, otherwise| if met { Ok(()) } else { Err(otherwise) };
    require(choice != ModeChoice::PerThread, "RSEQ_ALLOC_MODE asks for it")?;
    rseq::kernel_fault().map_or(Ok(()), Err)?;
    require(rseq::is_available(), "the rseq system call is not available")?;
    require(fence_cpu(CpuId(0)), "the membarrier fence for rseq is not available")
}
