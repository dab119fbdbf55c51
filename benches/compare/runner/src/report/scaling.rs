//! What the shared locks would see on more CPUs, worked out from counts on this machine.
//!
//! Every CPU is taken to run the workload as fast as here, on one size class. A lock's *load* is the
//! share of the time that it would be held, so one near 1 is saturated. A workload on one thread
//! gets no estimate, since the caches that shield the page heap stay off for it.

use workloads::Group::{Applications, Patterns};
use workloads::figures::{CENTRAL_LOCKS, CPU_NS, PAGE_HEAP_LOCKS, TRANSFER_LOCKS, WALL_NS};

use super::table::{Table, number};
use crate::allocators::DEFAULT;
use crate::results::Results;

/// An assumed time for a cache line to come from another core of a large server.
const LINE_NS: f64 = 100.0;
const MACHINES: [f64; 2] = [64.0, 256.0];

struct Tier {
    name: &'static str,
    figure: &'static str,
    /// Over how many locks a class's acquisitions are spread. Each CPU's own is taken to be shared
    /// with one that frees its blocks.
    locks: f64,
    /// The shared lines that one acquisition writes, from reading the code.
    lines: f64,
    /// Those of them that the holder must wait for one after another.
    serial_lines: f64,
}

const TIERS: [Tier; 3] = [
    Tier { name: "transfer", figure: TRANSFER_LOCKS, locks: 32.0, lines: 17.0, serial_lines: 2.0 },
    Tier { name: "central", figure: CENTRAL_LOCKS, locks: 32.0, lines: 4.0, serial_lines: 3.0 },
    Tier { name: "page heap", figure: PAGE_HEAP_LOCKS, locks: 1.0, lines: 10.0, serial_lines: 5.0 },
];

pub fn table(results: &Results) -> Table {
    let mut table = Table::new("Locks taken and shared lines written per 1,000 operations; estimated load");
    let names = TIERS.iter().map(|tier| tier.name.to_owned()).chain(["lines".into()]);
    table.row("workload", names.chain(MACHINES.map(|cpus| format!("busiest on {cpus} CPUs"))));
    for case in results.cases_in(&[Patterns, Applications]) {
        let median = |figure| results.median(case.name, DEFAULT, figure);
        let Some(cpu_ns) = median(CPU_NS) else { continue };
        let locks = |tier: &Tier| median(tier.figure).unwrap_or(f64::NAN);
        let lines = TIERS.iter().map(|tier| locks(tier) * tier.lines).sum();
        let busiest = |cpus: f64| {
            if median(WALL_NS).is_none_or(|wall_ns| cpu_ns < 1.1 * wall_ns) {
                return "-".into();
            }
            let load = |tier: &Tier| locks(tier) * tier.serial_lines * LINE_NS * cpus / tier.locks / cpu_ns;
            let loads = TIERS.iter().map(|tier| (load(tier), tier.name));
            let (load, name) = loads.max_by(|a, b| a.0.total_cmp(&b.0)).expect("there are tiers");
            format!("{name} {}", number(Some(load)))
        };
        let counts = TIERS.iter().map(locks).chain([lines]).map(|count| number(Some(count)));
        table.row(case.name, counts.chain(MACHINES.map(busiest)));
    }
    table
}
