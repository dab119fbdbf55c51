//! What goes back, and when: with the upkeep thread, with the program's own timer, and with none.

use std::time::Duration;

use super::process::Process;
use super::{KIB, MIB, setups};
use crate::testing::fake_os::KEEP_TIME;

const SECOND: Duration = Duration::from_secs(1);

/// Fills and frees `mib` in blocks of several sizes, and says how many bytes it faulted in.
fn job(process: &mut Process, mib: usize) -> usize {
    let (before, mut blocks) = (process.faulted(), Vec::new());
    for size in [4 * KIB, 100 * KIB, MIB, 6 * MIB] {
        blocks.extend((0..mib * MIB / 4 / size).map(|_| process.filled(size)));
    }
    blocks.into_iter().for_each(|block| process.free(block));
    process.faulted() - before
}

#[test]
fn a_first_spike_goes_within_a_second_and_its_caches_within_three() {
    for setup in setups(true) {
        let mut process = Process::new(setup, 1);
        job(&mut process, 200);
        process.pass(SECOND, false);
        assert!(process.resident() < 16 * MIB, "{}, {setup:?}", process.resident());
        process.pass(2 * SECOND, false);
        assert_eq!(process.resident(), 0, "{setup:?}");
    }
}

#[test]
fn with_no_timer_a_first_spike_goes_as_it_is_freed() {
    for setup in setups(false) {
        let mut process = Process::new(setup, 1);
        job(&mut process, 200);
        assert!(process.resident() < 16 * MIB, "{}, {setup:?}", process.resident());
    }
}

#[test]
fn a_job_that_recurs_stops_faulting_from_its_third_run_and_its_pages_go_within_45_s_of_its_last() {
    for (setup, seconds) in setups(true).zip([1, 3, 10, 1, 3, 10]) {
        let mut process = Process::new(setup, 1);
        let faulted = [(); 8].map(|()| {
            process.pass(seconds * SECOND, false);
            job(&mut process, 100)
        });
        assert!(faulted[2..].iter().all(|&bytes| bytes <= 8 * MIB), "{faulted:?}, {setup:?}");
        process.pass(KEEP_TIME * 3 / 2 + SECOND, false);
        assert_eq!(process.resident(), 0, "{setup:?}");
    }
}

#[test]
fn a_worker_with_no_timer_holds_little_while_it_waits() {
    for (setup, millis) in setups(false).zip([500, 600, 1000, 5000, 20_000, 100_000]) {
        let mut process = Process::new(setup, 1);
        for _ in 0..6 {
            job(&mut process, 200);
            assert!(process.resident() < 16 * MIB, "{}, {setup:?}", process.resident());
            process.pass(Duration::from_millis(millis), false);
        }
    }
}

#[test]
fn a_batch_with_no_timer_reuses_its_pages_and_lets_the_kernel_take_those_beyond_64_mib() {
    // A wait for the CPU is no pause.
    for (setup, (millis, busy)) in setups(false).zip([(0, true), (100, true), (200, false)].repeat(2)) {
        let mut process = Process::new(setup, 1);
        for run in 0..6 {
            let faulted = job(&mut process, 300);
            assert!(run < 2 || faulted <= 12 * MIB, "{faulted} in run {run}, {setup:?}");
            assert!(process.held() < 88 * MIB, "{}, {setup:?}", process.held());
            process.pass(Duration::from_millis(millis), busy);
        }
    }
}

#[test]
fn a_program_that_runs_upkeep_itself_may_keep_pages_across_pauses() {
    for setup in setups(false) {
        let mut process = Process::new(setup, 1);
        let wait = |process: &mut Process, seconds| {
            for _ in 0..seconds {
                process.pass(SECOND, false);
                process.heap.upkeep.run();
            }
        };
        for run in 0..6 {
            wait(&mut process, 2);
            assert!(job(&mut process, 100) <= 8 * MIB || run < 2, "run {run}, {setup:?}");
            assert_eq!(process.held(), process.resident());
        }
        wait(&mut process, 50);
        assert_eq!(process.resident(), 0, "{setup:?}");
    }
}

#[test]
fn many_producers_and_one_thread_that_only_frees_stay_near_the_live_size() {
    const PRODUCERS: usize = 8;
    const QUEUE: usize = 64;
    const PARCEL: usize = 256 * KIB;
    for setup in setups(true) {
        let (mut process, mut queue) =
            (Process::new(setup, PRODUCERS + 1), std::collections::VecDeque::new());
        for turn in 0..600 {
            process.switch_to(1 + turn % PRODUCERS, 0);
            let size = [256, 1024, 4096][turn / PRODUCERS % 3];
            queue.push_back((0..PARCEL / size).map(|_| process.allocate(size, 8, false)).collect::<Vec<_>>());
            process.pass(Duration::from_millis(1), true);
            process.switch_to(0, 0);
            if queue.len() > QUEUE {
                queue.pop_front().into_iter().flatten().for_each(|block| process.free(block));
            }
            assert!(process.heap.tiers().pages.backed().bytes() < 2 * QUEUE * PARCEL, "{turn}, {setup:?}");
        }
    }
}

#[test]
fn jobs_of_changing_sizes_leave_little_in_the_caches() {
    for setup in setups(false) {
        let process = Process::new(setup, 1);
        for size in [512, 1000, 2500, 4000, 6000, 9000, 15_000].repeat(8) {
            // Each job's frees alternate with the next one's allocations, which gives its classes room.
            let blocks: Vec<_> = (0..6 * MIB / size)
                .map(|index| process.allocate(size * (8 + index % 3) / 10, 8, false))
                .collect();
            blocks.into_iter().for_each(|block| process.free(block));
            let tiers = process.heap.tiers();
            let in_spans = tiers.pages.usage().in_use.bytes() - tiers.middle.supplied_bytes();
            assert!(in_spans < 5 * MIB, "{in_spans} after a job of {size}, {setup:?}");
        }
    }
}

#[test]
fn a_few_frees_in_a_quiet_process_do_not_pin_their_spans() {
    for setup in setups(true) {
        let mut process = Process::new(setup, 1);
        let blocks: Vec<_> = (0..16 * MIB / 128).map(|_| process.filled(128)).collect();
        let (survivors, others): (Vec<_>, Vec<_>) =
            blocks.into_iter().enumerate().partition(|(index, _)| index % 256 == 0);
        for batch in [others, survivors] {
            batch.into_iter().for_each(|(_, block)| process.free(block));
            process.pass(4 * SECOND, false);
        }
        assert_eq!(process.resident(), 0, "{setup:?}");
    }
}
