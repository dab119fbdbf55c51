//! What a subject tells the runner: one `name number` pair on each line of its output.

use std::collections::BTreeMap;

/// The workload's own measure, in its unit. Lower is better.
pub const RESULT: &str = "result";
/// The process's peak resident size.
pub const PEAK_MIB: &str = "peak_mib";
/// The most bytes that the program had written in its live blocks.
pub const WRITTEN_MIB: &str = "written_mib";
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
/// The resident size soon after the work has ended.
pub const SOON_MIB: &str = "soon_mib";
/// The time that a fixed amount of work took.
pub const SECONDS: &str = "seconds";
/// The process's user and system time.
pub const CPU_SECONDS: &str = "cpu_seconds";
/// Page faults: in a settled turn, or else in the whole run.
pub const FAULTS: &str = "faults";
/// The share of anonymous memory that is in huge pages.
pub const HUGE_SHARE: &str = "huge_share";

/// The line by which a subject says that its allocator lacks what the workload needs.
pub const SKIPPED: &str = "skipped";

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
