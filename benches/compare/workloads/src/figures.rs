//! What a subject tells the runner: one `name number` pair on each line of its output.

use std::collections::BTreeMap;

/// The workload's own measure, in its unit. Lower is better.
pub const RESULT: &str = "result";
/// The process's peak resident size.
pub const PEAK_MIB: &str = "peak_mib";
/// An allocation and a free from an inlined thread-local list.
pub const FLOOR_NS: &str = "floor_ns";
/// The latency that 99% of requests stayed under.
pub const P99_US: &str = "p99_us";
/// The allocator's own records, once the workload has returned.
pub const METADATA_BYTES: &str = "metadata_bytes";
/// CPU time for a thousand operations, over all threads.
pub const CPU_NS: &str = "cpu_ns";
/// Elapsed time for a thousand operations.
pub const WALL_NS: &str = "wall_ns";
/// Acquisitions of the transfer caches' locks in a thousand operations.
pub const TRANSFER_LOCKS: &str = "transfer_locks";
/// The same for the central free lists.
pub const CENTRAL_LOCKS: &str = "central_locks";
/// The same for the page heap.
pub const PAGE_HEAP_LOCKS: &str = "page_heap_locks";

/// Figures by name.
pub type Figures = BTreeMap<String, f64>;

/// Reports one figure.
pub fn print(name: &str, number: f64) {
    println!("{name} {number}");
}

/// Collects the figures from a subject's output.
pub fn parse(output: &str) -> Figures {
    let figure = |line: &str| {
        let (name, number) = line.split_once(' ')?;
        Some((name.to_owned(), number.parse().ok()?))
    };
    output.lines().filter_map(figure).collect()
}
