//! A hash table outside the heap, with linear probing.

use super::mapped::{Mapped, Zeroable};
use super::scatter;

const FIRST_SLOTS: usize = 128;

/// Vacant while its key is zero.
#[derive(Clone, Copy)]
struct Slot<V> {
    key: usize,
    value: V,
}

// SAFETY: both fields are.
unsafe impl<V: Zeroable> Zeroable for Slot<V> {}

/// Keys are never zero. The slots are a power of two, and at most half of them are taken.
pub struct Table<V> {
    slots: Mapped<Slot<V>>,
    length: usize,
}

impl<V: Zeroable + Copy> Table<V> {
    pub const fn new() -> Self {
        Self { slots: Mapped::EMPTY, length: 0 }
    }

    fn home(&self, key: usize) -> usize {
        (scatter(key as u64) >> 32) as usize & (self.slots.len() - 1)
    }

    /// The slot that holds `key`, or the vacant one that would. The table has slots.
    fn probe(&self, key: usize) -> usize {
        let mut index = self.home(key);
        while ![0, key].contains(&self.slots[index].key) {
            index = (index + 1) & (self.slots.len() - 1);
        }
        index
    }

    fn find(&self, key: usize) -> Option<usize> {
        (self.length > 0).then(|| self.probe(key)).filter(|&index| self.slots[index].key != 0)
    }

    pub fn get_mut(&mut self, key: usize) -> Option<&mut V> {
        self.find(key).map(|index| &mut self.slots[index].value)
    }

    /// Adds or replaces an entry. `None` if memory has run out.
    pub fn insert(&mut self, key: usize, value: V) -> Option<()> {
        debug_assert_ne!(key, 0);
        if 2 * self.length >= self.slots.len() {
            let larger = Mapped::zeroed(FIRST_SLOTS.max(2 * self.slots.len()))?;
            for &slot in core::mem::replace(&mut self.slots, larger).iter().filter(|slot| slot.key != 0) {
                let index = self.probe(slot.key);
                self.slots[index] = slot;
            }
        }
        let index = self.probe(key);
        self.length += usize::from(self.slots[index].key == 0);
        self.slots[index] = Slot { key, value };
        Some(())
    }

    pub fn remove(&mut self, key: usize) -> Option<V> {
        let mut hole = self.find(key)?;
        let (value, mask) = (self.slots[hole].value, self.slots.len() - 1);
        // Later entries move back into the hole, unless that would put them before their home.
        let mut next = (hole + 1) & mask;
        while self.slots[next].key != 0 {
            if next.wrapping_sub(self.home(self.slots[next].key)) & mask >= next.wrapping_sub(hole) & mask {
                self.slots[hole] = self.slots[next];
                hole = next;
            }
            next = (next + 1) & mask;
        }
        self.slots[hole].key = 0;
        self.length -= 1;
        Some(value)
    }

    #[cfg_attr(
        not(any(feature = "checked", feature = "profiling")),
        allow(dead_code, reason = "accounts need less")
    )]
    pub fn iter(&self) -> impl Iterator<Item = (usize, &V)> {
        self.slots.iter().filter(|slot| slot.key != 0).map(|slot| (slot.key, &slot.value))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]
        #[test]
        fn agrees_with_an_ordered_map(steps in prop::collection::vec((1..400usize, any::<Option<usize>>()), 0..1500)) {
            let (mut table, mut model) = (Table::new(), BTreeMap::new());
            for (key, value) in steps {
                prop_assert_eq!(table.get_mut(key), model.get_mut(&key));
                match value {
                    Some(value) => _ = (table.insert(key, value).unwrap(), model.insert(key, value)),
                    None => prop_assert_eq!(table.remove(key), model.remove(&key)),
                }
            }
            prop_assert_eq!(table.iter().map(|(key, &value)| (key, value)).collect::<BTreeMap<_, _>>(), model);
        }
    }
}
