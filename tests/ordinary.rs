//! Random ordinary programs keep their contents, and peak near what they have live.
//! `benches/compare/run random` runs hundreds of them beside glibc and jemalloc.

#[path = "../benches/compare/ordinary/src/execute.rs"]
mod execute;
#[path = "support/ordinary.rs"]
mod ordinary;
mod support;

use std::collections::HashMap;

use execute::{Checks, execute};
use ordinary::{Bytes, Operation, Program};
use rseq_alloc::RseqAlloc;
use support::in_every_variant;

/// Room for caches, metadata and the test's own records, which are on the system's heap.
const ALLOWANCE: Bytes = Bytes(48 << 20);

fn peak_resident() -> Bytes {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    Bytes(kib.parse::<usize>().unwrap() << 10)
}

fn assert_peaks_within_twice_the_live_size(seed: u64) {
    in_every_variant(&[], || {
        let program = Program::new(seed);
        let before = peak_resident();
        execute(&program, &RseqAlloc, Checks { every_page: true });
        let (grown, live) = (peak_resident().0 - before.0, program.peak_live().0);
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
    seed_48: 48,

    seed_21: 21,

    seed_35: 35,
}

#[test]
fn a_program_uses_only_live_blocks_and_frees_them_all() {
    for seed in 0..100 {
        let program = Program::new(seed).length(0.01).scale([1.0, 0.03, 2.5][seed as usize % 3]);
        let (mut sizes, mut live, peak) = (HashMap::new(), 0, program.peak_live());
        for (thread, operation) in program.operations() {
            assert!(thread.0 < program.threads());
            match operation {
                Operation::Allocate { slot, size, align, .. } => {
                    assert!(size.0 > 0 && align.0.is_power_of_two() && sizes.insert(slot, size).is_none());
                    live += size.0;
                }
                Operation::Write { slot, end } => assert!(end <= sizes[&slot]),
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
