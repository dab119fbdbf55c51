//! What counts against the limits, and what the pressure follows.

use std::time::Duration;

use super::process::Process;
use super::{KIB, MIB, setups};

const SECOND: Duration = Duration::from_secs(1);

#[track_caller]
fn assert_pressure(process: &Process, truth: f64) {
    let pressure = process.heap.upkeep.limits.pressure(process.heap.tiers().pages);
    assert!((pressure - truth).abs() < 0.04, "{pressure} for {truth}, {:?}", process.setup);
}

#[test]
fn pages_that_purging_has_returned_count_for_neither_limit() {
    for setup in setups(true).filter(|setup| setup.page_size == 4 * KIB) {
        for (soft, hard) in [(None, Some(128 * MIB)), (Some(128 * MIB), None)] {
            let mut process = Process::new(setup, 1);
            process.heap.upkeep.set_limits(soft, hard);
            let blocks: Vec<_> = (0..120 * MIB / 4096).map(|_| process.filled(4096)).collect();
            assert_pressure(&process, 120.0 / 128.0);
            blocks
                .into_iter()
                .enumerate()
                .filter(|(index, _)| index % 3 != 0)
                .for_each(|(_, block)| process.free(block));
            process.heap.upkeep.release_everything();
            assert_pressure(&process, 40.0 / 128.0);
            process.pass(SECOND, false);
            assert_pressure(&process, 40.0 / 128.0);
            (0..80).for_each(|_| _ = process.filled(MIB));
            if let Some(limit) = hard {
                // Filling the holes again must not take the process past the limit.
                while let Some(block) = process.try_allocate(4096, 8, false) {
                    process.write(&block, 0..4096, crate::testing::fake_memory::Data::Filled);
                }
                assert!(
                    (limit - 4 * MIB..=limit).contains(&process.resident()),
                    "{}, {setup:?}",
                    process.resident()
                );
            }
        }
    }
}

#[test]
fn a_heap_that_grows_past_its_soft_limit_takes_back_what_the_caches_hold_also_after_a_spike() {
    for (setup, spike) in setups(false).flat_map(|setup| [(setup, 0), (setup, 200 * MIB)]) {
        let mut process = Process::new(setup, 1);
        process.heap.upkeep.set_limits(Some(66 * MIB), None);
        let phases = [4096, 4096, MIB, 2048, 2048, 64 * KIB].map(|size| (64 * MIB, size));
        for (bytes, size) in [(spike, 4096)].into_iter().chain(phases) {
            let blocks: Vec<_> = (0..bytes / size).map(|_| process.filled(size)).collect();
            assert!(process.resident() <= bytes.max(64 * MIB) + 6 * MIB, "blocks of {size}, {setup:?}");
            blocks.into_iter().for_each(|block| process.free(block));
        }
    }
}

#[test]
fn under_a_soft_limit_the_pressure_follows_the_resident_size_within_a_second() {
    for setup in setups(true) {
        let mut process = Process::new(setup, 1);
        process.heap.upkeep.set_limits(Some(256 * MIB), None);
        for foreign in [320 * MIB, 64 * MIB] {
            process.os().state().foreign_bytes = foreign;
            process.pass(SECOND, false);
            assert_pressure(&process, foreign as f64 / (256 * MIB) as f64);
        }
        // Free pages that are kept do not count.
        for _ in 0..3 {
            let blocks: Vec<_> = (0..64).map(|_| process.filled(MIB)).collect();
            assert_pressure(&process, 0.5);
            blocks.into_iter().for_each(|block| process.free(block));
            process.pass(3 * SECOND, false);
            assert_pressure(&process, 0.25);
        }
        assert!(process.resident() > 60 * MIB);
        // Nor does room that is only reserved.
        process.allocate(1000 * MIB, 8, false);
        process.pass(SECOND, false);
        assert_pressure(&process, 0.25);
    }
}
