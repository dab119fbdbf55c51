//! What the heap leaves behind when the hard limit refuses an allocation.

use super::observers::observers;
use super::stats;
use crate::system::first_time::FirstTime;
use crate::system::message::warn;
use crate::system::stack::on_spare_stack;

/// The hard limit is about to make an allocation of `bytes` return null. No lock may be held.
#[cold]
pub(super) fn note_refusal(bytes: usize) {
    static REFUSAL: FirstTime = FirstTime::new();
    if observers().any(|observer| observer.is_reporting_here()) {
        return;
    }
    stats::count_refusal();
    REFUSAL.run(|| {
        on_spare_stack(|| warn(format_args!("{}", stats::read().refusal(bytes))));
        observers().for_each(|observer| observer.at_first_refusal());
    });
}
