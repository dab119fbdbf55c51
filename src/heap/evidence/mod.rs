//! What the heap leaves behind for whoever must explain why memory ran out.
//!
//! An allocation that missed calls these on its way out, with no lock held. They may allocate, and
//! are then called again from inside. The allocating thread does the work itself: that needs no other
//! thread, and it holds the growth back until the evidence is on disk.

mod first_time;
#[cfg(feature = "profiling")]
mod growth;

use self::first_time::FirstTime;
#[cfg(feature = "profiling")]
use crate::heap::sampling::files::{self, Occasion};
use crate::heap::stats;
use crate::system::message::warn;
use crate::system::stack::on_spare_stack;

/// The heap's size has changed to `_heap_bytes`. This is on every miss, so its usual path is short.
/// A large block has been sampled by now, so that the profile shows the block that caused it.
#[inline(always)]
pub(super) fn note_size(_heap_bytes: usize) {
    #[cfg(feature = "profiling")]
    {
        files::ensure_writer_after_miss();
        growth::note_size(_heap_bytes);
    }
}

/// The hard limit is about to make an allocation of `bytes` return null.
#[cold]
pub(super) fn note_refusal(bytes: usize) {
    static REFUSAL: FirstTime = FirstTime::new();
    #[cfg(feature = "profiling")]
    if files::is_writing_here() {
        return;
    }
    REFUSAL.run(|| {
        on_spare_stack(|| warn(format_args!("{}", stats::read().refusal(bytes))));
        #[cfg(feature = "profiling")]
        files::write(Occasion::HardLimit);
    });
}
