//! What each thread keeps: its rseq area, and the allocator's thread-local words.

pub mod local;
pub mod lock_order;
pub mod rseq;
