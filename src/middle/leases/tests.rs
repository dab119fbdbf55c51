//! Leases on a machine whose threads and clock the tests move.

use core::time::Duration;

use super::*;
use crate::testing::fake_os::FakeOs;

/// Threads that run where a test puts them, on a clock that it moves.
struct Machine {
    os: FakeOs,
    leases: Box<Leases>,
    threads: Vec<Cell<LastLease>>,
}

impl Machine {
    fn with_threads(count: usize) -> Self {
        let threads = (0..count).map(|_| Cell::default()).collect();
        Self { os: FakeOs::default(), leases: Box::new(Leases::new()), threads }
    }

    fn run(&self, thread: usize, cpu: usize) -> ArenaId {
        self.leases.lease(&self.os, CpuId(cpu as u32), &self.threads[thread], |_| true).arena
    }

    fn pass(&self, micros: u64, busy_cpus: u32) {
        let mut state = self.os.state();
        state.now += Duration::from_micros(micros);
        state.process_time += Duration::from_micros(micros) * busy_cpus * 19 / 20;
    }
}

#[test]
fn a_thread_that_moves_takes_its_arena_along_however_often() {
    let machine = Machine::with_threads(1);
    assert!((0..1000).all(|hop| machine.run(0, hop * 7 % 64) == ArenaId::FIRST));
    assert_eq!((machine.leases.count(), machine.leases.moves()), (1, 999));
}

#[test]
fn threads_that_take_turns_two_at_a_time_share_two_arenas() {
    let machine = Machine::with_threads(48);
    for turn in 0..2000 {
        for _ in 0..3 {
            [turn % 48, (turn + 1) % 48].into_iter().for_each(|thread| _ = machine.run(thread, thread));
            machine.pass(300, 2);
        }
    }
    assert_eq!(machine.leases.count(), 2);
}

#[test]
fn arenas_from_a_busy_moment_go_once_threads_only_take_turns_with_them() {
    let machine = Machine::with_threads(48);
    let run = |threads: usize, busy_cpus| {
        for turn in 0..1000 {
            machine.run(turn % threads, turn % threads);
            machine.pass(1000, busy_cpus);
        }
        machine.leases.begin_round(&machine.os);
        machine.leases.count()
    };
    assert_eq!([run(12, 12), run(12, 1), run(12, 1)], [12; 3], "none is passed round");
    assert_eq!(run(48, 2), 2);
}

#[test]
fn busy_cpus_each_get_an_arena_whether_they_allocate_often_or_seldom() {
    for micros in [10, 5000] {
        let machine = Machine::with_threads(64);
        let work =
            || (0..64).for_each(|thread| _ = (machine.run(thread, thread), machine.pass(micros / 64, 64)));
        (0..100).for_each(|_| work());
        let moves = machine.leases.moves();
        (0..100).for_each(|_| work());
        assert_eq!((machine.leases.count(), machine.leases.moves()), (64, moves));
    }
}

#[test]
fn threads_that_queue_for_slow_fences_get_arenas_though_they_use_little_cpu_time() {
    for (fences_under_way, arenas) in [(1, 2), (2, 64)] {
        let machine = Machine::with_threads(64);
        machine.os.state().fences_under_way = fences_under_way;
        (0..640).for_each(|turn| _ = (machine.run(turn % 64, turn % 64), machine.pass(30_000, 2)));
        assert_eq!(machine.leases.count(), arenas);
    }
}

#[test]
fn an_arena_that_goes_unused_for_a_round_loses_its_lease() {
    let machine = Machine::with_threads(2);
    let [_, _, quiet, busy] = [0, 1, 0, 1].map(|thread| machine.run(thread, thread));
    assert!(!machine.leases.end_if_idle(quiet));
    machine.leases.begin_round(&machine.os);
    machine.run(1, 1);
    assert!(machine.leases.end_if_idle(quiet) && !machine.leases.end_if_idle(busy));
    assert_eq!((machine.leases.count(), machine.leases.held_by(CpuId(0))), (1, None));
}

#[test]
fn once_frozen_each_cpu_keeps_an_arena_of_its_own() {
    let machine = Machine::with_threads(1);
    let first = [0, 1].map(|cpu| machine.run(0, cpu))[1];
    machine.leases.freeze(first, CpuId(0));
    assert_eq!([1, 2, 0, 1].map(|cpu| machine.run(0, cpu).index()), [1, 2, 0, 1]);
}
