//! The subject for mimalloc.

include!("../../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    run_workload();
}
