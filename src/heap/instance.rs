//! The one instance of each layer, and what start-up decided.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, Ordering};

use super::tiers::Tiers;
use super::whole::Heap;
use super::whole::stakes::Stakes;
use crate::back::page_heap::PageHeap;
use crate::front::per_cpu::PerCpuCaches;
use crate::front::per_thread::PerThreadCaches;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::page_map::PageMap;
use crate::middle::Middle;
use crate::settings::Settings;
use crate::system::lock::Lock;
use crate::system::memory::Linux;

pub(super) static PAGE_MAP: PageMap = PageMap::new();
pub(super) static PAGE_HEAP: PageHeap<Linux> = PageHeap::new(Linux, &PAGE_MAP);
pub(super) static MIDDLE: Middle<Linux> = Middle::new(&PAGE_HEAP, ArenaId::FIRST);
pub(super) static PER_CPU: PerCpuCaches<Middle<Linux>> = PerCpuCaches::new(&MIDDLE);
pub(super) static PER_THREAD: PerThreadCaches<Middle<Linux>> = PerThreadCaches::new(&MIDDLE);

/// A second heap, for the small blocks that the profiler samples.
#[cfg(feature = "profiling")]
pub(super) static SAMPLED_PAGES: PageHeap<Linux> = PageHeap::low(Linux, &PAGE_MAP, &PAGE_HEAP);
#[cfg(feature = "profiling")]
pub(super) static SAMPLED: Middle<Linux> = Middle::new(&SAMPLED_PAGES, ArenaId::RESERVED);

static STAKES: Stakes = Stakes::new();
pub(super) static HEAP: Heap<Linux> = Heap::new(
    Tiers {
        per_cpu: &PER_CPU,
        per_thread: &PER_THREAD,
        middle: &MIDDLE,
        pages: &PAGE_HEAP,
        #[cfg(feature = "profiling")]
        guest: Some(super::tiers::Lower { middle: &SAMPLED, pages: &SAMPLED_PAGES }),
        #[cfg(not(feature = "profiling"))]
        guest: None,
    },
    &STAKES,
);

/// Which front end serves small allocations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "lowercase"))]
pub enum Mode {
    /// A cache for each CPU, updated by restartable sequences.
    PerCpu,
    /// A cache for each thread.
    PerThread,
    /// The system allocator. Only a build that forwards gives it.
    #[cfg(not(target_arch = "x86_64"))]
    System,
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

#[inline]
pub fn has_started() -> bool {
    DONE.load(Ordering::Acquire)
}

/// What start-up decided, once it has run.
#[inline]
pub fn decided() -> Option<&'static Started> {
    // SAFETY: `DONE` is set, so the decision is written for good.
    has_started().then(|| unsafe { &*DECISION.0.get() })
}

/// # Safety
/// The caller holds [`START_LOCK`], and nothing has been decided yet.
pub(super) unsafe fn decide(started: Started) -> &'static Started {
    // SAFETY: the lock keeps other writers out, and `DONE` keeps readers out until now.
    unsafe {
        *DECISION.0.get() = started;
        DONE.store(true, Ordering::Release);
        &*DECISION.0.get()
    }
}
