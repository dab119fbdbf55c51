//! The code that every allocator under comparison runs. It is seeded, and knows nothing of the
//! allocator beneath it.
//!
//! A subject either links this crate, or with its `own-crate` feature includes this file as a
//! module, so that the compiler may inline the allocator into the workloads. It then imports every
//! name from that module, which is why `crate::` paths work both ways.

pub(crate) mod aged;
pub(crate) mod applications;
pub(crate) mod block;
pub(crate) mod footprint;
pub(crate) mod patterns;
pub(crate) mod random;
pub(crate) mod recurring;
pub(crate) mod stores;
pub(crate) mod stranded;
pub(crate) mod tenant;
pub(crate) mod timing;
pub(crate) mod turns;

use std::time::Duration;

use catalog::{DEFAULT_SECONDS, WORKLOADS, figures, turn};

use self::applications::{columns, compilers, documents, maps, parallel, server};
use self::patterns::{fixed, growth, in_step, large, latency, migration, mixed, threads};
use self::stores::Phase::{Delete, Write};

macro_rules! dispatch {
    ($($group:ident { $($name:literal, $unit:literal, $run:expr, $about:literal;)* })*) => {
        fn workload_called(name: &str) -> Option<fn() -> f64> {
            match name {
                $($($name => Some($run),)*)*
                _ => None,
            }
        }
    };
}

catalog::list_workloads!(dispatch);

/// Runs the workload named on the command line and prints its figures. A second argument is the
/// length of a timed run in seconds, or of each turn if a third asks for turns.
pub fn run_workload() {
    let mut arguments = std::env::args().skip(1);
    let workload = workload_called(&arguments.next().unwrap_or_default());
    let seconds = arguments.next().map_or(Some(DEFAULT_SECONDS), |text| text.parse().ok());
    let length = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let (Some(workload), Some(length)) = (workload, length.filter(|length| !length.is_zero())) else {
        eprintln!("usage: SUBJECT WORKLOAD [SECONDS [turns]]\n");
        for workload in WORKLOADS {
            eprintln!("  {:<24}{}", workload.name, workload.about);
        }
        std::process::exit(2);
    };
    timing::configure(length, arguments.next().is_some_and(|word| word == turn::ARGUMENT));
    // The first use of stdout allocates its buffer, which must not land in the middle of a workload.
    drop(std::io::stdout().lock());
    tenant::admit_thread();
    figures::print(figures::RESULT, workload());
    figures::print(figures::PEAK_MIB, footprint::peak_mib());
}
