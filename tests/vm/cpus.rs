//! CPUs that appear after the allocator has started, and CPUs that it never uses.

use rseq_alloc::{Mode, release_cpu_memory};

use super::machine::Machine;
use crate::support::probes::*;
use crate::support::stress::{allowed_cpus, move_to};
use crate::support::{PER_CPU, in_child, in_every_variant};

fn cpus_with_caches() -> Vec<usize> {
    rseq_alloc::detailed_stats().cpus.iter().map(|stats| stats.cpu).collect()
}

/// Works the heap on `cpu`, and requires that to fill that CPU's cache.
#[track_caller]
fn work_on(cpu: usize) {
    assert!(move_to(cpu));
    (0..3).for_each(|_| drop([64, 1024].map(|size| blocks(64 << 10, size))));
    assert_eq!(cpus_with_caches().contains(&cpu), rseq_alloc::mode() == Mode::PerCpu);
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn a_narrow_cpuset_that_widens_gets_caches_on_its_new_cpus() {
    let machine = Machine::claim();
    in_every_variant(&[], || {
        let group = machine.groups().child_with("cpuset");
        group.set("cpuset.cpus", "2");
        group.enter();
        assert_eq!(allowed_cpus(), [2]);
        work_on(2);
        let _from_before = blocks(MIB, 64);
        group.set("cpuset.cpus", "7,11-15");
        [7, 11, 15].into_iter().for_each(work_on);
        // The one cache has come along.
        assert_eq!(
            (release_cpu_memory(2), release_cpu_memory(15) > 0),
            (0, rseq_alloc::mode() == Mode::PerCpu)
        );
    });
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn a_cpu_that_comes_on_line_after_the_start_gets_a_cache_that_can_be_drained_once_it_is_off_again() {
    let machine = Machine::claim();
    machine.set_online(15, false);
    in_every_variant(&[], || {
        work_on(0);
        assert!(!move_to(15));
        machine.set_online(15, true);
        // A cache that goes unused for half a second is emptied by the next miss, so none comes between.
        std::thread::spawn(|| work_on(15)).join().unwrap();
        machine.set_online(15, false);
        assert_eq!(release_cpu_memory(15) > 0, rseq_alloc::mode() == Mode::PerCpu);
        work_on(0);
    });
    machine.set_online(15, true);
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn cpus_cost_no_resident_memory_whether_idle_or_visited() {
    Machine::claim();
    let outcome = in_child(&[PER_CPU], || {
        let anonymous = || memory_figure("Anonymous:");
        assert!(move_to(0));
        let at_start = anonymous();
        drop(blocks(64, 64));
        let with_one = anonymous();
        // Reading and draining the others must not touch them either.
        (1..16).for_each(|cpu| assert_eq!(release_cpu_memory(cpu), 0));
        assert!(rseq_alloc::stats().per_cpu_cache_bytes > 0);
        let (after_reading, caches) = (anonymous(), cpus_with_caches());
        let before_visits = anonymous();
        (1..16).for_each(|cpu| drop((move_to(cpu), blocks(64, 64))));
        let each = (anonymous() - before_visits) / 15;
        println!("start and first CPU: {} B; each further CPU once visited: {each} B", with_one - at_start);
        assert_eq!(caches, [0]);
        assert!(after_reading - with_one < 15 * 4096 / 2, "{}", after_reading - with_one);
        assert!(each < 1024 && with_one - at_start < 256 << 10);
    });
    outcome.assert_passed(&[]);
    outcome.stdout.lines().filter(|line| line.starts_with("start")).for_each(|line| println!("{line}"));
}
