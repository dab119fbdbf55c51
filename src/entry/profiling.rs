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

use crate::heap::sampling::profiler;
use crate::heap::sampling::unsampled;
use crate::heap::start::started;
use crate::report::{Room, Snapshot, file, flame_graph, pprof};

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

/// Whether a run is going on, begun by [`start`] or by `RSEQ_ALLOC_PROFILE`.
pub fn is_running() -> bool {
    started();
    profiler::mean() != 0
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
    Profile(profiler::snapshot(|totals| totals.live))
}

/// The blocks that were live when the run's heap was at its largest, and all that it has allocated.
pub fn peak() -> Profile {
    started();
    Profile(profiler::snapshot(|totals| totals.peak))
}

/// Estimates of the memory that each call stack holds and has allocated.
///
/// Taking one is quick. Writing it out reads the program's symbols, which can take seconds.
#[derive(Clone, Debug)]
pub struct Profile(Snapshot);

impl Profile {
    /// The window after `earlier`: what was allocated in it, and how the live heap changed.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(unsampled(|| self.0.since(&earlier.0)))
    }

    /// The live bytes. Negative for a window in which the heap shrank.
    pub fn live_bytes(&self) -> i64 {
        self.0.live_bytes()
    }

    /// The bytes allocated, whether freed since or not.
    pub fn allocated_bytes(&self) -> i64 {
        self.0.allocated_bytes()
    }

    /// The profile in pprof's gzipped format, with names and lines filled in.
    pub fn to_pprof(&self) -> Vec<u8> {
        unsampled(|| pprof::encode(&self.0, Room::ANY))
    }

    /// A flame graph of the live bytes, as SVG. For a window it shows the stacks that grew.
    pub fn live_flame_graph(&self) -> String {
        unsampled(|| flame_graph::draw(&self.0, flame_graph::LIVE, Room::ANY))
    }

    /// A flame graph of the bytes allocated, as SVG.
    pub fn allocated_flame_graph(&self) -> String {
        unsampled(|| flame_graph::draw(&self.0, flame_graph::ALLOCATED, Room::ANY))
    }

    /// Writes [`Self::live_flame_graph`] if the name ends in `.svg`, and otherwise [`Self::to_pprof`].
    ///
    /// # Errors
    /// If the folder cannot be written, or the path names anything but an earlier profile or an empty
    /// file. The file is replaced in one step, so an error leaves it as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        unsampled(|| file::save(&self.0, path.as_ref(), Room::ANY))
    }
}
