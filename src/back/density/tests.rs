//! Which contents count as filled.

use super::*;
use crate::system::memory::Linux;

fn is_filled(table: &[u32]) -> bool {
    looks_filled(&Linux, table.as_ptr().addr()..table.as_ptr_range().end.addr())
}

#[test]
fn a_table_looks_filled_whichever_field_of_its_entries_is_set() {
    for entry in [8, 16] {
        for field in (0..entry).step_by(4) {
            let table: Vec<u32> = (0..1 << 18).map(|word| u32::from(word * 4 % entry == field)).collect();
            assert!(is_filled(&table), "{field} of {entry}");
        }
    }
}

#[test]
fn a_slab_whose_slots_are_barely_used_does_not_look_filled() {
    for slots in [4, 8, 16] {
        let slab: Vec<u32> = (0..1 << 22).map(|word| u32::from(word % ((1 << 22) / slots) < 1000)).collect();
        assert!(!is_filled(&slab), "{slots} slots");
    }
}
