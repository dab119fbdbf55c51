//! The sampling heap profiler. It needs the `profiling` feature.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
//!
//! rseq_alloc::profiling::start();
//! let block = std::hint::black_box(vec![0u8; 100 << 20]);
//! let profile = rseq_alloc::profiling::heap();
//! assert!(profile.live_bytes() >= 100 << 20);
//! let for_pprof: Vec<u8> = profile.to_pprof();
//! ```
//!
//! Any thread may make these calls at any time, but not from a signal handler. In a
//! [build that forwards](crate#where-it-runs) the profiler never runs, and every profile is empty.

use std::io;
use std::path::Path;

use crate::heap::exempt::exempt_from_hard_limit;
use crate::heap::profiling::profiler;
use crate::heap::profiling::report::{Room, Snapshot, file, flame_graph, pprof};
use crate::heap::profiling::unsampled;
use crate::heap::start::started;

/// Starts a run, with no samples, unless one is going on. Older blocks are not in its profiles.
pub fn start() {
    started();
    profiler::start();
}

/// Ends the run. Its profiles stay as they are now until the next [`start`].
pub fn stop() {
    started();
    profiler::stop();
}

/// Takes no more samples until [`resume`]. Those that the run has stay in its profiles until their blocks
/// are freed. Without a run it does nothing.
pub fn pause() {
    started();
    profiler::set_paused(true);
}

/// Takes samples again after [`pause`]. Blocks that were allocated meanwhile are in no profile.
pub fn resume() {
    started();
    profiler::set_paused(false);
}

/// Whether a run is going on, paused or not, begun by [`start`] or by `RSEQ_ALLOC_PROFILE`.
pub fn is_running() -> bool {
    started();
    profiler::is_running()
}

/// Sets the mean bytes allocated between samples; 2 MiB by default. With 0 or 1 every block is sampled.
///
/// It may change during a run, since each sample is weighted by the mean that it was taken under.
pub fn set_sample_bytes(bytes: usize) {
    started();
    profiler::set_sample_bytes(bytes);
}

/// The blocks that are live now, and all that the run has allocated.
pub fn heap() -> Profile {
    started();
    Profile(as_own_work(|| profiler::snapshot(|totals| totals.live)))
}

/// The blocks that were live when the run's heap was at its largest, and all that it has allocated.
pub fn peak() -> Profile {
    started();
    Profile(as_own_work(|| profiler::snapshot(|totals| totals.peak)))
}

/// A profile must not show its own making, and is most wanted at the hard limit.
pub(super) fn as_own_work<T>(work: impl FnOnce() -> T) -> T {
    exempt_from_hard_limit(|| unsampled(work))
}

/// Estimates of the memory that each call stack holds and has allocated.
///
/// Taking one is quick. Writing it out reads the program's symbols, which can take seconds. The hard
/// limit lets both through. If the kernel has no memory for them, the figures are 0, the outputs are
/// empty, and [`Self::save`] fails.
#[derive(Debug)]
pub struct Profile(pub(super) Option<Snapshot>);

impl Clone for Profile {
    fn clone(&self) -> Self {
        as_own_work(|| Self(self.0.clone()))
    }
}

impl Profile {
    /// The window after `earlier`: what was allocated in it, and how the live heap changed.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(as_own_work(|| self.0.as_ref()?.since(earlier.0.as_ref()?)))
    }

    /// A copy whose flame graphs have each account as a root. pprof's format has the label `account` anyway.
    #[cfg(feature = "accounts")]
    #[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
    #[must_use]
    pub fn split_by_account(&self) -> Self {
        Self(as_own_work(|| self.0.as_ref()?.split_by_account()))
    }

    /// The live bytes. Negative for a window in which the heap shrank.
    pub fn live_bytes(&self) -> i64 {
        self.0.as_ref().map_or(0, Snapshot::live_bytes)
    }

    /// The bytes allocated, whether freed since or not.
    pub fn allocated_bytes(&self) -> i64 {
        self.0.as_ref().map_or(0, Snapshot::allocated_bytes)
    }

    /// The profile in pprof's gzipped format, with names and lines filled in.
    pub fn to_pprof(&self) -> Vec<u8> {
        self.report(|snapshot| pprof::encode(snapshot, Room::ANY)).unwrap_or_default()
    }

    /// A flame graph of the live bytes, as SVG. For a window it shows the stacks that grew.
    pub fn live_flame_graph(&self) -> String {
        self.report(|snapshot| flame_graph::draw(snapshot, flame_graph::LIVE, Room::ANY)).unwrap_or_default()
    }

    /// A flame graph of the bytes allocated, as SVG.
    pub fn allocated_flame_graph(&self) -> String {
        self.report(|snapshot| flame_graph::draw(snapshot, flame_graph::ALLOCATED, Room::ANY))
            .unwrap_or_default()
    }

    /// Writes [`Self::live_flame_graph`] if the name ends in `.svg`, and otherwise [`Self::to_pprof`].
    ///
    /// # Errors
    /// If the folder cannot be written, the path names anything but an earlier profile or an empty
    /// file, or there is no memory. The file is replaced in one step, so an error leaves it as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let saved = self.report(|snapshot| file::save(snapshot, path.as_ref(), Room::ANY));
        saved.unwrap_or(Err(io::ErrorKind::OutOfMemory.into()))
    }

    fn report<T>(&self, write: impl FnOnce(&Snapshot) -> T) -> Option<T> {
        as_own_work(|| self.0.as_ref().filter(|snapshot| snapshot.could_report()).map(write))
    }
}
