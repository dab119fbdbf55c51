//! The process's one heap: the layers joined together, and what spans them.

pub mod blocks;
#[cfg(feature = "checked")]
pub mod checked;
pub mod control;
mod fork;
#[cfg(feature = "profiling")]
mod guarded;
pub mod large;
mod process;
#[cfg(feature = "profiling")]
mod profile_files;
#[cfg(feature = "profiling")]
pub mod profiler;
#[cfg(feature = "profiling")]
pub mod sampling;
pub mod small;
pub mod start;
pub mod stats;
mod threads;
#[cfg(feature = "malloc")]
pub mod unsized_blocks;
pub mod upkeep;
mod upkeep_thread;

use crate::back::page_heap::PageHeap;
use crate::front::per_cpu::PerCpuCaches;
use crate::front::per_cpu::slab::Gate;
use crate::front::per_thread::PerThreadCaches;
use crate::metadata::page_map::PageMap;
use crate::middle::Middle;
use crate::middle::run_cache::RunCache;
use crate::system::memory::Linux;

static PAGE_MAP: PageMap = PageMap::new();
static PAGE_HEAP: PageHeap<Linux> = PageHeap::new(Linux, &PAGE_MAP);
static RUN_CACHE: RunCache = RunCache::new();
static MIDDLE: Middle<Linux> = Middle::new(&PAGE_HEAP);
static PER_CPU: PerCpuCaches<Middle<Linux>> = PerCpuCaches::new(&MIDDLE);
static PER_THREAD: PerThreadCaches<Middle<Linux>> = PerThreadCaches::new(&MIDDLE);

/// The way to the slabs for inlined hits. It is closed before start-up, in per-thread mode, and
/// while blocks are being sampled.
static HITS: Gate = Gate::closed();
