//! What the heap leaves behind when the hard limit refuses an allocation.

#[cfg(feature = "profiling")]
use super::profiling::files::{self, Occasion};
use super::stats;
use crate::system::first_time::FirstTime;
use crate::system::message::warn;
use crate::system::stack::on_spare_stack;

/// The hard limit is about to make an allocation of `bytes` return null. No lock may be held.
#[cold]
pub(super) fn note_refusal(bytes: usize) {
    static REFUSAL: FirstTime = FirstTime::new();
    #[cfg(feature = "profiling")]
    if files::is_writing_here() {
        return;
    }
    stats::count_refusal();
    REFUSAL.run(|| {
        on_spare_stack(|| warn(format_args!("{}", stats::read().refusal(bytes))));
        #[cfg(feature = "profiling")]
        files::write(Occasion::HardLimit);
    });
}
