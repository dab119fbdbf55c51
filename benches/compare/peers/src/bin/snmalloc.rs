//! The subject for snmalloc.

include!("../../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: snmalloc_rs::SnMalloc = snmalloc_rs::SnMalloc;

fn main() {
    run_workload();
}
