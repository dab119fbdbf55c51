//! The subject for jemalloc.

include!("../../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() {
    run_workload();
}
