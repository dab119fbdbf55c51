//! The heap profiler: starting and stopping it, its samples, and copies of them. The allocator has
//! started before any of this is called.

use core::sync::atomic::{AtomicUsize, Ordering};
use core::time::Duration;

use crate::heap::profiling;
use crate::heap::profiling::clock::Tally;
use crate::heap::profiling::recorder::{Origin, Recorder, Totals};
use crate::heap::profiling::report::{Site, SiteKey, Snapshot};
use crate::heap::profiling::unwind::Stack;
use crate::settings::Settings;
use crate::system::clock::now;
use crate::system::lock::Lock;
use crate::system::lock_order::rank;

pub(crate) struct Profiler {
    recorder: Recorder,
    /// The mean for this run or the next.
    sample_bytes: usize,
    /// When the latest run began, which also tells runs apart.
    began: Duration,
    /// When it ended, if it has.
    ended: Option<Duration>,
}

rank!(Profiler, Observer);

pub(crate) static PROFILER: Lock<Profiler> = Lock::new(Profiler {
    recorder: Recorder::new(),
    sample_bytes: 0,
    began: Duration::ZERO,
    ended: Some(Duration::ZERO),
});

/// The mean bytes between samples, or zero while stopped or paused. It is written under the lock.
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

/// Zero while the profiler is stopped or paused.
pub fn mean() -> usize {
    MEAN.load(Ordering::Acquire)
}

pub fn is_running() -> bool {
    PROFILER.lock().ended.is_none()
}

pub fn start() {
    let mut profiler = PROFILER.lock();
    if profiler.ended.is_some() {
        profiler.begin();
        profiling::cut_countdown();
    }
}

pub fn stop() {
    let mut profiler = PROFILER.lock();
    if profiler.ended.is_none() {
        MEAN.store(0, Ordering::Release);
        profiler.ended = Some(now());
        profiler.recorder.freeze();
    }
}

/// Stops or resumes the taking of samples. Frees are heard either way.
pub fn set_paused(paused: bool) {
    let profiler = PROFILER.lock();
    if profiler.ended.is_none() {
        MEAN.store(if paused { 0 } else { profiler.sample_bytes }, Ordering::Release);
        profiling::cut_countdown();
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
    #[cfg(feature = "accounts")]
    let name = crate::heap::accounts::current_name();
    #[cfg(feature = "accounts")]
    let account = name.as_ref().map_or("", |name| name.as_str());
    #[cfg(not(feature = "accounts"))]
    let account = "";
    let mut profiler = PROFILER.lock();
    if mean() != 0 {
        profiler.recorder.add(address, weight, Origin { stack: stack.frames(), account: account.as_bytes() });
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
        let (mut sites, mut frames, mut names) = (Vec::new(), Vec::new(), Vec::new());
        // Nothing is allocated under the lock, so the room is made first.
        let (began, ended, sample_bytes) = loop {
            let profiler = PROFILER.lock();
            let [count, depths, lengths] = profiler.recorder.sizes();
            if count <= sites.capacity() && depths <= frames.capacity() && lengths <= names.capacity() {
                for (Origin { stack, account }, totals) in profiler.recorder.sites() {
                    let (first_frame, first_byte) = (frames.len(), names.len());
                    frames.extend_from_slice(stack);
                    names.extend_from_slice(account);
                    sites.push((first_frame..frames.len(), first_byte..names.len(), totals));
                }
                break (profiler.began, profiler.ended.unwrap_or_else(now), profiler.sample_bytes);
            }
            drop(profiler);
            sites.try_reserve(count + count / 4).ok()?;
            frames.try_reserve(depths + depths / 4).ok()?;
            names.try_reserve(lengths + lengths / 4).ok()?;
        };
        Snapshot::could_hold(sites.len(), frames.len()).then_some(())?;
        let sites = sites.into_iter().map(|(stack, name, totals)| {
            let key = SiteKey {
                stack: frames[stack].into(),
                account: String::from_utf8_lossy(&names[name]).into(),
            };
            (key, Site { live: live(&totals), allocated: totals.allocated })
        });
        let (sites, window) = (sites.collect(), began..ended);
        Some(Snapshot {
            sites,
            sample_bytes,
            run: began,
            window,
            is_change: false,
            is_split_by_account: false,
        })
    })
}
