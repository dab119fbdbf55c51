// Included at the root of each subject, to bring in `run_workload`: from the `workloads` crate, or
// with the `own-crate` feature from the same sources compiled as part of the subject.

#[cfg(feature = "own-crate")]
#[path = "src/lib.rs"]
mod workloads;

use workloads::*;
