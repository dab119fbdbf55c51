//! The subject whose every block comes from `malloc` and goes to `free`, as a C program's does.

fn main() {
    workloads::run_workload();
}
