//! The soft limit that comes from the control group.

use rseq_alloc::stats;

use super::machine::{Group, Machine};
use crate::support::probes::*;
use crate::support::{in_every_variant, resident_bytes};

/// Keeps the heap a little busy until its soft limit is four fifths of `limit`.
#[track_caller]
fn follows(limit: Option<usize>) {
    eventually("the soft limit follows the group's", || {
        drop(blocks(MIB, MIB));
        let soft = stats().settings.soft_limit_bytes;
        soft.map(|bytes| (bytes + MIB / 2) / MIB) == limit.map(|bytes| bytes / MIB * 4 / 5)
    });
}

fn alternate_phases_at_70_percent_of(limit: usize) {
    // A few blocks of each phase stay, so that it leaves more than one free run.
    let mut survivors = Vec::new();
    for size in [2048, 4096, 1024, 4096, 3072] {
        let mut phase = blocks(limit / 10 * 7, size);
        assert!(resident_bytes() > limit / 10 * 7);
        thin_out(&mut phase, 100);
        survivors.push(phase);
        // These fit in none of the gaps.
        let large = RawBlocks::new(limit / 10 * 7, 3 * MIB);
        large.touch();
    }
}

fn survives_phases_in(group: &Group, limit_file: &str) {
    group.set(limit_file, 200 * MIB);
    group.enter();
    alternate_phases_at_70_percent_of(200 * MIB);
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn a_version_1_limit_is_heeded_and_followed() {
    let machine = Machine::claim();
    in_every_variant(&[], || {
        let group = machine.old_memory_groups().child();
        survives_phases_in(&group, "memory.limit_in_bytes");
        group.set("memory.limit_in_bytes", 400 * MIB);
        follows(Some(400 * MIB));
    });
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn size_phases_that_alternate_at_70_percent_of_the_limit_meet_no_oom_kill() {
    let machine = Machine::claim();
    for upkeep in ["on", "off"] {
        in_every_variant(&[("RSEQ_ALLOC_UPKEEP", upkeep)], || {
            let group = machine.groups().child_with("memory");
            survives_phases_in(&group, "memory.max");
            assert_eq!(field(&group.get("memory.events"), "oom "), 0);
        });
    }
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn the_soft_limit_follows_the_tightest_of_high_max_and_the_ancestors() {
    let machine = Machine::claim();
    in_every_variant_at_once(&[], || {
        let parent = machine.groups().child_with("memory");
        let own = parent.child_with("memory");
        own.set("memory.max", 500 * MIB);
        own.enter();
        let _large_heap = blocks(20 * MIB, 4096);
        follows(Some(500 * MIB));
        own.set("memory.high", 400 * MIB);
        follows(Some(400 * MIB));
        parent.set("memory.max", 300 * MIB);
        follows(Some(300 * MIB));
        parent.set("memory.max", "max");
        ["memory.high", "memory.max"].into_iter().for_each(|file| own.set(file, "max"));
        follows(None);
    });
}
