//! The code that every allocator under comparison runs.
//!
//! A *subject* is a binary with one `#[global_allocator]` line that calls [`main`]. It runs one
//! *workload* and prints *figures*, a `name number` pair on each line. Workloads do a fixed amount
//! of seeded work and know nothing of the allocator beneath them.

mod applications;
mod block;
mod catalog;
pub mod counters;
pub mod figures;
mod footprint;
mod patterns;
mod random;
pub mod resident;
mod timing;

pub use catalog::{Group, WORKLOADS, Workload};

/// Runs the workload named on the command line and prints its figures.
///
/// A second argument repeats it, which gives a profiler more to look at.
pub fn main() {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().unwrap_or_default();
    let workload = WORKLOADS.iter().find(|workload| workload.name == name);
    let repeats = arguments.next().map_or(Ok(1), |text| text.parse::<u32>());
    let (Some(workload), Ok(repeats)) = (workload, repeats) else {
        eprintln!("usage: SUBJECT WORKLOAD [REPEATS]\n");
        for workload in WORKLOADS {
            eprintln!("  {:<20}{}", workload.name, workload.about);
        }
        std::process::exit(2);
    };
    for _ in 0..repeats {
        figures::print(figures::RESULT, (workload.run)());
    }
    let peak = resident::peak_mib("self").expect("/proc is mounted");
    figures::print(figures::PEAK_MIB, peak);
}
