//! A counting filter, with which a free learns that its block is not a sampled one without a lock.
//!
//! The first level is one load, and small enough to stay in cache. The second keeps false alarms
//! rare in a heap of many gigabytes. Whoever frees a block got it after it was added here, so the
//! accesses need no ordering.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::scatter;

const SECOND_BITS: u32 = 20;

/// A set of addresses that may also claim some that it lacks. A count that fills up stays full.
pub struct Filter {
    first: [AtomicU8; 1 << u16::BITS],
    second: [AtomicU8; 1 << SECOND_BITS],
}

impl Filter {
    pub const fn new() -> Self {
        Self {
            first: [const { AtomicU8::new(0) }; 1 << u16::BITS],
            second: [const { AtomicU8::new(0) }; 1 << SECOND_BITS],
        }
    }

    #[inline(always)]
    fn first(&self, address: usize) -> &AtomicU8 {
        &self.first[usize::from((address >> 4) as u16)]
    }

    fn counts(&self, address: usize) -> [&AtomicU8; 3] {
        let hash = scatter(address as u64) >> (u64::BITS - 2 * SECOND_BITS);
        let second = |bits: u64| &self.second[bits as usize % self.second.len()];
        [self.first(address), second(hash), second(hash >> SECOND_BITS)]
    }

    /// The first level alone.
    #[inline(always)]
    pub fn suspects(&self, address: usize) -> bool {
        self.first(address).load(Relaxed) != 0
    }

    pub fn may_contain(&self, address: usize) -> bool {
        self.counts(address).iter().all(|count| count.load(Relaxed) != 0)
    }

    pub fn add(&self, address: usize) {
        for count in self.counts(address) {
            _ = count.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
        }
    }

    /// Undoes one [`Self::add`].
    pub fn remove(&self, address: usize) {
        for count in self.counts(address) {
            _ = count.fetch_update(Relaxed, Relaxed, |count| (count < u8::MAX).then(|| count - 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_members_that_share_a_full_count_and_forgets_the_rest() {
        static FILTER: Filter = Filter::new();
        let addresses = || (1..=600).map(|index| index << 20);
        addresses().for_each(|address| FILTER.add(address));
        addresses().skip(344).for_each(|address| FILTER.remove(address));
        assert!(addresses().take(344).all(|address| FILTER.suspects(address) && FILTER.may_contain(address)));
        assert!(!addresses().skip(344).any(|address| FILTER.may_contain(address)));
    }
}
