//! An allocator.
