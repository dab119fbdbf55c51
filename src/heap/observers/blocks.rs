//! The events of a block. A block is taken back before any other thread can be given its address.

#![allow(unused_variables, reason = "only some of the features need each argument")]

use core::alloc::Layout;

#[cfg(feature = "checked")]
use super::checked;
#[cfg(feature = "profiling")]
use crate::heap::profiling::{self, profiler};
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
#[cfg(feature = "profiling")]
use crate::metadata::span_notes::Marks;

/// Whether an observer must hear of every block and of every size that a free gives, so that the hit alone
/// will not do.
pub const HEAR_OF_ALL: bool = cfg!(feature = "checked");

/// The program is given a small block, or null. This gives it back.
#[inline(always)]
pub fn hand_out_small(block: *mut u8, class: SizeClass) -> *mut u8 {
    #[cfg(feature = "checked")]
    checked::enter(block, class.size());
    block
}

#[inline(always)]
pub fn take_back_small(block: *mut u8, class: SizeClass) {
    #[cfg(feature = "checked")]
    checked::strike(block, Some(class));
}

/// The program is given a large block, for which it asked `size` bytes. This gives its address.
#[inline(always)]
pub fn hand_out_large(span: SpanRef, size: usize) -> *mut u8 {
    let block = span.block() as *mut u8;
    keep_large(span);
    #[cfg(feature = "profiling")]
    if profiling::sample_large(block, size) {
        span.set_marks(Marks { is_sampled: true, ..span.marks() });
    }
    // After the sample, so that a profile written here shows this block.
    after_miss();
    block
}

#[inline(always)]
pub fn take_back_large(span: SpanRef) {
    let block = span.block() as *mut u8;
    #[cfg(feature = "checked")]
    checked::strike(block, None);
    #[cfg(feature = "profiling")]
    if span.marks().is_sampled {
        span.set_marks(Marks { is_sampled: false, ..span.marks() });
        profiler::forget(block.addr());
    }
}

/// A large block that was taken back stays the program's until it has been copied. Its sample stays ended.
#[inline(always)]
pub fn keep_large(span: SpanRef) {
    #[cfg(feature = "checked")]
    checked::enter(span.block() as *mut u8, span.usable_bytes());
}

/// A large block has a new size that its pages already hold. Only an observer calls `span`.
#[inline(always)]
pub fn resize_large(block: *mut u8, span: impl FnOnce() -> SpanRef, size: usize) {
    #[cfg(feature = "profiling")]
    if span().marks().is_sampled {
        profiler::resize(block.addr(), size);
    }
}

/// An allocation has missed the caches, and holds no lock.
#[inline(always)]
pub fn after_miss() {
    #[cfg(feature = "profiling")]
    profiling::files::after_miss();
}

/// Runs `work`, whose blocks are neither profiled nor guarded.
pub fn unsampled<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(feature = "profiling")]
    let work = || profiling::unsampled(work);
    work()
}

/// Runs `replace`, which puts a copy in the place of the block at `address`. The copy has the block's account
/// and its sample, or stays without one: another chance at each move would count it too often.
pub fn moving(address: usize, replace: impl FnOnce() -> Option<*mut u8>) -> Option<*mut u8> {
    let replace = || unsampled(replace);
    #[cfg(feature = "accounts")]
    let replace = || crate::heap::accounts::moving(address, replace);
    replace()
}

/// The program says that it holds this block.
#[inline(always)]
pub fn expect_live(block: *mut u8) {
    #[cfg(feature = "checked")]
    checked::expect_live(block);
}

/// Rust says that it holds this block with this layout.
#[inline(always)]
pub fn expect_layout(block: *mut u8, layout: Layout) {
    #[cfg(feature = "checked")]
    checked::expect_layout(block, layout);
}

/// Rust is given a block with this layout, or null. This gives it back.
#[inline(always)]
pub fn label(block: *mut u8, layout: Layout) -> *mut u8 {
    #[cfg(feature = "checked")]
    checked::label(block, layout);
    block
}
