//! The subject for glibc's malloc.

#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;

fn main() {
    workloads::main();
}
