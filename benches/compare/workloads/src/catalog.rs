//! The list of workloads.

use self::Group::{Applications, Footprint, Patterns, Scale, Upkeep};
use crate::applications::{data, server};
use crate::footprint;
use crate::patterns::{fixed, mixed, threads};

/// Workloads that are chosen and reported together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Synthetic, timed.
    Patterns,
    /// Real crates, timed.
    Applications,
    /// Whole programs under `LD_PRELOAD`, which the runner starts itself.
    Preloaded,
    /// Resident size.
    Footprint,
    /// The cost of background work.
    Upkeep,
    /// How costs grow with the heap.
    Scale,
}

/// One measurement that a subject can make.
pub struct Workload {
    pub name: &'static str,
    pub group: Group,
    /// The unit of the result. A time is per operation.
    pub unit: &'static str,
    pub about: &'static str,
    pub(crate) run: fn() -> f64,
}

macro_rules! workloads {
    ($($group:ident { $($name:literal, $unit:literal, $run:expr, $about:literal;)* })*) => {
        /// Every workload, in the order of the report.
        pub static WORKLOADS: &[Workload] = &[$($(
            Workload { name: $name, group: $group, unit: $unit, about: $about, run: $run },
        )*)*];
    };
}

workloads! {
    Patterns {
        "pair-64", "ns", fixed::pair, "allocate and free one 64-byte box";
        "batch-64", "ns", fixed::batch, "allocate 1,000 64-byte boxes, then free them";
        "tree", "ns", fixed::tree, "build and drop a tree of half a million nodes";
        "tree-threads", "ns", fixed::trees_on_threads, "trees of 65,000 nodes on 4 threads";
        "shuffled", "ns", mixed::shuffled, "allocate 50,000 small blocks, free them in random order";
        "vec-small", "ns", fixed::growing_small_vectors, "grow a vector from nothing to at most 1 KiB";
        "vec-grow", "µs", fixed::growing_vector, "push to a vector until it holds 64 MiB";
        "replace-small", "ns", mixed::small, "replace among 1,000 blocks, 8 B to 1 KiB";
        "replace-million", "ns", mixed::million, "replace among a million blocks, 8 B to 1 KiB";
        "replace-medium", "ns", mixed::medium, "replace among 1,000 blocks, 1 to 256 KiB";
        "replace-wide", "ns", mixed::wide, "replace 8 B to 256 KiB on 2 threads";
        "large", "µs", mixed::large, "replace 256 KiB to 8 MiB, every page touched";
        "large-threads", "µs", mixed::large_on_threads, "large blocks on 4 threads";
        "producer-consumer", "ns", threads::to_one_consumer::<1>, "one thread allocates, another frees";
        "many-to-one", "ns", threads::to_one_consumer::<8>, "8 threads allocate, one frees";
        "short-lived", "ns", threads::short_lived, "blocks handed on through 600 threads";
        "threads-1", "ns", threads::requests::<1>, "requests of 100 small blocks on 1 thread";
        "threads-2", "ns", threads::requests::<2>, "the same requests on 2 threads";
        "threads-16", "ns", threads::requests::<16>, "the same requests on 16 threads";
        "threads-256", "ns", threads::requests::<256>, "the same requests on 256 threads";
        "false-sharing", "ns", threads::false_sharing, "2 threads write hard to 8-byte boxes";
    }
    Applications {
        "json", "µs", data::json_values, "parse 2,000 records to serde_json values";
        "ordered-map", "ns", data::ordered_map, "change, clone and drop a BTreeMap of strings";
        "regex", "µs", data::regex_compilation, "compile everyday regular expressions";
        "tokio-tasks", "ns", server::tasks, "spawn short tasks and gather their replies";
        "axum", "µs", server::axum_under_wrk, "a JSON server under wrk on loopback";
    }
    Footprint {
        "start", "MiB", footprint::start, "resident after one allocation";
        "idle-threads", "MiB", footprint::idle_threads, "1,000 idle threads that each used 2 MiB";
        "freed-quiet", "MiB", footprint::freed_then_quiet, "3 s after freeing 1 GiB, no calls";
        "freed-traffic", "MiB", footprint::freed_then_traffic, "3 s after freeing 1 GiB, light traffic";
        "overhead-mixed", "B/B", footprint::overhead_mixed, "resident per live byte, 8 B to 8 KiB";
        "overhead-8", "B/B", footprint::overhead_words, "resident per live byte, 8-byte objects";
        "survivors", "MiB", footprint::survivors, "3 s after freeing a random 95% of 1 GiB";
        "phases", "MiB", footprint::phases, "peak over 256 MiB phases of changing sizes";
        "spike", "MiB", footprint::spike, "10 s after a 1 GiB spike, traced for the plot";
    }
    Upkeep {
        "churn", "ns", mixed::steady_churn, "seconds of steady replacement on 2 threads";
    }
    Scale {
        "heap-1g", "ns", mixed::big_heap::<1>, "replace 8 KiB to 4 MiB in a 1 GiB heap";
        "heap-10g", "ns", mixed::big_heap::<10>, "the same in a 10 GiB heap";
    }
}
