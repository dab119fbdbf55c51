//! The subject for rseq-alloc.

use std::time::Duration;

use nix::time::ClockId;
use rseq_alloc::Mode;
use workloads::{counters, figures};

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

fn main() {
    // A silent fallback would publish one front end's figures under the other's name.
    assert_eq!(rseq_alloc::mode(), mode_asked_for());
    counters::offer(read_counters);
    workloads::main();
    let metadata = rseq_alloc::stats().metadata_bytes;
    figures::print(figures::METADATA_BYTES, metadata as f64);
}

fn read_counters() -> Vec<(&'static str, u64)> {
    let nanos = |clock: ClockId| Duration::from(clock.now().expect("Linux has it")).as_nanos() as u64;
    let stats = rseq_alloc::stats();
    vec![
        (figures::CPU_NS, nanos(ClockId::CLOCK_PROCESS_CPUTIME_ID)),
        (figures::WALL_NS, nanos(ClockId::CLOCK_MONOTONIC)),
        (figures::TRANSFER_LOCKS, stats.transfer_locks.acquisitions),
        (figures::CENTRAL_LOCKS, stats.central_locks.acquisitions),
        (figures::PAGE_HEAP_LOCKS, stats.page_heap_locks.acquisitions),
    ]
}

fn mode_asked_for() -> Mode {
    match std::env::var("RSEQ_ALLOC_MODE") {
        Ok(mode) if mode.to_lowercase().contains("thread") => Mode::PerThread,
        _ => Mode::PerCpu,
    }
}
