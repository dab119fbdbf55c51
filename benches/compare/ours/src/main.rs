//! The subject for rseq-alloc.

use catalog::figures;
use rseq_alloc::Mode;

include!("../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

fn main() {
    // A silent fallback would publish one front end's figures under the other's name.
    assert_eq!(rseq_alloc::mode(), mode_asked_for());
    run_workload();
    let metadata = rseq_alloc::stats().metadata_bytes;
    figures::print(figures::METADATA_BYTES, metadata as f64);
}

fn mode_asked_for() -> Mode {
    match std::env::var("RSEQ_ALLOC_MODE") {
        Ok(mode) if mode.to_lowercase().contains("thread") => Mode::PerThread,
        _ => Mode::PerCpu,
    }
}
