//! The heap profiler: starting and stopping it, its samples, and copies of them. The allocator has
//! started before any of this is called.

use core::sync::atomic::{AtomicUsize, Ordering};
use core::time::Duration;

use crate::heap::profiling;
use crate::heap::profiling::clock::Tally;
use crate::heap::profiling::recorder::{Recorder, Totals};
use crate::heap::profiling::report::{Site, Snapshot};
use crate::heap::profiling::unwind::Stack;
use crate::settings::Settings;
use crate::system::clock::now;
use crate::system::lock::Lock;

pub(crate) struct Profiler {
    recorder: Recorder,
    /// The mean for this run or the next.
    sample_bytes: usize,
    /// When the latest run began, which also tells runs apart.
    began: Duration,
    /// When it ended, if it has.
    ended: Option<Duration>,
}

pub(crate) static PROFILER: Lock<Profiler> = Lock::new(Profiler {
    recorder: Recorder::new(),
    sample_bytes: 0,
    began: Duration::ZERO,
    ended: Some(Duration::ZERO),
});

/// The mean bytes between samples, or zero while stopped. It is written under the lock.
static MEAN: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn prepare(settings: &Settings) {
    let mut profiler = PROFILER.lock();
    profiler.sample_bytes = settings.sample_bytes;
    if settings.profile.is_some() {
        profiler.begin();
    }
}

impl Profiler {
    fn begin(&mut self) {
        (self.recorder, self.began, self.ended) = (Recorder::new(), now(), None);
        MEAN.store(self.sample_bytes, Ordering::Release);
    }
}

/// Zero while the profiler is stopped.
pub fn mean() -> usize {
    MEAN.load(Ordering::Acquire)
}

pub fn start() {
    let mut profiler = PROFILER.lock();
    if mean() == 0 {
        profiler.begin();
        profiling::cut_countdown();
    }
}

pub fn stop() {
    let mut profiler = PROFILER.lock();
    if MEAN.swap(0, Ordering::Release) != 0 {
        profiler.ended = Some(now());
        profiler.recorder.freeze();
    }
}

pub fn set_sample_bytes(bytes: usize) {
    let mut profiler = PROFILER.lock();
    profiler.sample_bytes = bytes.max(1);
    if mean() != 0 {
        MEAN.store(profiler.sample_bytes, Ordering::Release);
        profiling::cut_countdown();
    }
}

/// Notes a block of `size` bytes, with the calling thread's stack. It was sampled for the `counted` bytes
/// that the program asked for, under `sampled_mean`.
#[inline(never)]
pub(crate) fn record(address: usize, size: usize, counted: usize, sampled_mean: usize) {
    let (mut stack, weight) = (Stack::EMPTY, Tally::of_sample(size.max(1), counted.max(1), sampled_mean));
    stack.capture();
    let mut profiler = PROFILER.lock();
    if mean() != 0 {
        profiler.recorder.add(address, weight, stack.frames());
    }
}

#[inline(never)]
pub(crate) fn resize(address: usize, size: usize) {
    PROFILER.lock().recorder.resize(address, size);
}

#[inline(never)]
pub(crate) fn forget(address: usize) {
    PROFILER.lock().recorder.remove(address);
}

/// A copy of the totals, in which `live` says which of them counts as the heap. `None` without memory.
pub fn snapshot(live: fn(&Totals) -> Tally) -> Option<Snapshot> {
    profiling::unsampled(|| {
        let (mut sites, mut frames) = (Vec::new(), Vec::new());
        // Nothing is allocated under the lock, so the room is made first.
        let (began, ended, sample_bytes) = loop {
            let profiler = PROFILER.lock();
            let sizes = profiler.recorder.sites().map(|(stack, _)| stack.len());
            let (count, depths) = sizes.fold((0, 0), |(count, depths), depth| (count + 1, depths + depth));
            if count <= sites.capacity() && depths <= frames.capacity() {
                for (stack, totals) in profiler.recorder.sites() {
                    sites.push((frames.len()..frames.len() + stack.len(), totals));
                    frames.extend_from_slice(stack);
                }
                break (profiler.began, profiler.ended.unwrap_or_else(now), profiler.sample_bytes);
            }
            drop(profiler);
            sites.try_reserve(count + count / 4).ok()?;
            frames.try_reserve(depths + depths / 4).ok()?;
        };
        Snapshot::could_hold(sites.len(), frames.len()).then_some(())?;
        let sites = sites.into_iter().map(|(stack, totals)| {
            (frames[stack].into(), Site { live: live(&totals), allocated: totals.allocated })
        });
        Some(Snapshot {
            sites: sites.collect(),
            sample_bytes,
            run: began,
            window: began..ended,
            is_change: false,
        })
    })
}
