//! A queue of free runs, through links that leave each free to be in a tree as well.

use super::span::SpanRef;

const OLDER: usize = 0;
const NEWER: usize = 1;

/// A span is in at most one queue.
pub struct SpanQueue {
    /// The oldest and the newest.
    ends: [Option<SpanRef>; 2],
}

impl SpanQueue {
    pub const fn new() -> Self {
        Self { ends: [None; 2] }
    }

    pub fn oldest(&self) -> Option<SpanRef> {
        self.ends[OLDER]
    }

    #[inline]
    pub fn push(&mut self, span: SpanRef) {
        // SAFETY: this only sets links.
        unsafe {
            span.queue_links()[OLDER].set(self.ends[NEWER]);
            span.queue_links()[NEWER].set(None);
            match self.ends[NEWER].replace(span) {
                Some(older) => older.queue_links()[NEWER].set(Some(span)),
                None => self.ends[OLDER] = Some(span),
            }
        }
    }

    /// # Safety
    /// The span is in this queue.
    #[inline]
    pub unsafe fn remove(&mut self, span: SpanRef) {
        // SAFETY: `push` has set the links of every span in the queue.
        unsafe {
            let neighbours = [OLDER, NEWER].map(|side| span.queue_links()[side].get());
            for (side, other) in [(OLDER, NEWER), (NEWER, OLDER)] {
                match neighbours[side] {
                    Some(neighbour) => neighbour.queue_links()[other].set(neighbours[other]),
                    None => self.ends[side] = neighbours[other],
                }
            }
        }
    }
}
