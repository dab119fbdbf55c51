//! What the heap needs of the process that it serves.

use core::cell::Cell;
use core::time::Duration;

use crate::front::per_thread::record::Record;
use crate::system::cpus::CpuId;
use crate::system::local::{LastLease, Seat};
use crate::system::memory::Os;

/// The kernel, the calling thread and the upkeep thread. The simulation fakes all three.
pub trait Host: Os + 'static {
    fn seat(&self) -> &Seat;

    fn last_lease(&self) -> &Cell<LastLease>;

    /// Where the calling thread ran a moment ago.
    fn cpu(&self) -> CpuId;

    /// The calling thread's own cache, if it has one.
    fn cache(&self) -> Option<&'static Record>;

    /// The calling thread's record, whether it holds a cache or not.
    fn record(&self) -> Option<&'static Record>;

    /// Tells the upkeep thread of an allocation that missed, and may start it. False if there is none.
    fn note_allocation(&self, bytes: usize) -> bool;

    /// Tells it of a free that missed. False if there is none.
    fn note_free(&self) -> bool;

    /// False if the process has shown no sign of a second thread.
    fn may_have_threads(&self) -> bool;

    /// [`Os::now`] to within a few milliseconds, and quick to read.
    fn roughly_now(&self) -> Duration;

    /// The process's resident anonymous memory. This opens a file.
    fn resident_bytes(&self) -> Option<usize>;

    /// Shows `follow` the control group's limit on memory, unless another thread is reading it. This opens files.
    fn read_group_limit(&self, follow: impl FnOnce(Option<usize>));
}
