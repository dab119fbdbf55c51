//! Spans that wait for the next holder of a lock, so that whoever frees them need not.

use core::sync::atomic::{AtomicPtr, Ordering};

use super::span::{Span, SpanRef};

/// They are linked through their first link. All zeroes is empty.
pub struct DeferredSpans(AtomicPtr<Span>);

impl DeferredSpans {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(core::ptr::null_mut()))
    }

    /// Whether it was a moment ago.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Ordering::Relaxed).is_null()
    }

    /// Adds a span that is in no list or tree.
    pub fn push(&self, span: SpanRef) {
        _ = self.0.fetch_update(Ordering::Release, Ordering::Relaxed, |first| {
            // SAFETY: records are never unmapped.
            span.links[0].set(unsafe { first.as_ref() });
            Some(core::ptr::from_ref(span).cast_mut())
        });
    }

    /// Takes all of them. Each is the caller's to change as soon as it is given.
    pub fn take_all(&self) -> impl Iterator<Item = SpanRef> {
        // SAFETY: only `push` stores here, and records are never unmapped.
        let mut next = unsafe { self.0.swap(core::ptr::null_mut(), Ordering::Acquire).as_ref() };
        core::iter::from_fn(move || next.inspect(|span| next = span.links[0].get()))
    }
}
