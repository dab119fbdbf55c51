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
/// The time of an operation on a thread that stays on one CPU.
pub const PINNED_NS: &str = "pinned_ns";
/// The time of an operation on a thread that changes CPU, over that on one that does not.
pub const SLOWDOWN: &str = "slowdown";
/// The resident size before the workload has allocated much.
pub const BEFORE_MIB: &str = "before_mib";
/// The resident size at the end of the workload's last wait.
pub const AFTER_MIB: &str = "after_mib";

/// The line by which a subject says that it mostly sleeps from now on, so that another may start.
pub const RESTING: &str = "resting";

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
