//! What the heap leaves behind for whoever must explain why memory ran out.
//!
//! An allocation that missed calls these on its way out, with no lock held. They may allocate, and
//! are then called again from inside.

/// The heap's size has changed to `_heap_bytes`. This is on every miss, so its usual path is short.
#[inline(always)]
pub(super) fn note_size(_heap_bytes: usize) {}

/// The hard limit is about to make an allocation of `_bytes` return null.
#[cold]
pub(super) fn note_refusal(_bytes: usize) {}
