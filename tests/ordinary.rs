//! Random programs keep their contents, and peak near what they have live.
//! `benches/compare/run random roles` runs hundreds of them beside glibc and jemalloc.

mod support;

use std::collections::HashMap;

use rseq_alloc::RseqAlloc;
use support::in_every_variant;
use testkit::execute::{Conduct, execute};
use testkit::program::{Bytes, Kind, Operation, Program, Writes};

/// Room for caches, metadata and the test's own records, which are on the system's heap.
const ALLOWANCE: Bytes = Bytes(48 << 20);

const CHECKED: Conduct = Conduct { checks_every_page: true, pause: &|_| (), after_act: &|_| () };

fn peak_resident() -> Bytes {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    Bytes(kib.parse::<usize>().unwrap() << 10)
}

fn assert_peaks_within_twice_the_live_size(seed: u64) {
    in_every_variant(&[], || {
        let program = Program::new(Kind::Phases, seed);
        let before = peak_resident();
        execute(&program, &RseqAlloc, CHECKED);
        let (grown, live) = (peak_resident().0 - before.0, program.peak().allocated.0);
        let (grown_mib, live_mib) = (grown >> 20, live >> 20);
        assert!(grown <= 2 * live + ALLOWANCE.0, "{grown_mib} MiB for {live_mib} live in {program:#?}");
    });
}

macro_rules! seeds {
    ($($(#[$attribute:meta])* $name:ident: $seed:literal,)*) => {$(
        #[test]
        $(#[$attribute])*
        fn $name() {
            assert_peaks_within_twice_the_live_size($seed);
        }
    )*};
}

seeds! {
    seed_3: 3,
    seed_10: 10,
    seed_13: 13,
    seed_46: 46,
    seed_21: 21,
    seed_35: 35,
    seed_48: 48,
}

#[test]
fn roles_keep_their_contents() {
    in_every_variant(&[], || {
        for seed in 0..10 {
            let program = Program::new(Kind::Roles, seed).length(0.1).scale(0.25);
            assert_eq!(execute(&program, &RseqAlloc, CHECKED), program.peak().written);
        }
    });
}

#[test]
fn a_strided_write_goes_on_where_the_last_one_ended() {
    let writes = Writes { start: Bytes(4_200), end: Bytes(12_300), stride: Some(Bytes(4_096)) };
    assert_eq!(writes.ranges().collect::<Vec<_>>(), [4_200..4_608, 8_192..8_704, 12_288..12_300]);
}

#[test]
fn a_program_uses_only_live_blocks_and_frees_them_all() {
    for (kind, seed) in (0..100).flat_map(|seed| [(Kind::Phases, seed), (Kind::Roles, seed)]) {
        let program = Program::new(kind, seed).length(0.01).scale([1.0, 0.03, 2.5][seed as usize % 3]);
        let (mut sizes, mut live, peak) = (HashMap::new(), 0, program.peak().allocated);
        for (thread, operation) in program.operations() {
            assert!(thread.0 < program.threads());
            match operation {
                Operation::Allocate { slot, size, align, .. } => {
                    assert!(size.0 > 0 && align.0.is_power_of_two() && sizes.insert(slot, size).is_none());
                    live += size.0;
                }
                Operation::Write { slot, writes } => assert!(writes.end <= sizes[&slot]),
                Operation::Pause(length) => assert!(!length.is_zero()),
                Operation::Resize { slot, size } => {
                    live = live + size.0 - sizes.insert(slot, size).unwrap().0
                }
                Operation::Copy { from, to, length } => assert!(length <= sizes[&from].min(sizes[&to])),
                Operation::Free { slot } => live -= sizes.remove(&slot).unwrap().0,
            }
            assert!(live <= peak.0, "seed {seed}");
        }
        assert!(peak.0 > 0 && sizes.is_empty(), "seed {seed}");
    }
}
