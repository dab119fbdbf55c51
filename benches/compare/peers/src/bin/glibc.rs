//! The subject for glibc's malloc.

include!("../../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;

fn main() {
    run_workload();
}
