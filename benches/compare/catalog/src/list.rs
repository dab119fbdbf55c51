//! The list of workloads.

/// Hands the macro `$reader` each workload's name, unit, function and description, by group. The
/// functions are paths in the `workloads` crate, and only that crate expands them.
#[macro_export]
macro_rules! list_workloads {
    ($reader:ident) => {
        $reader! {
            Applications {
                "json", "µs", documents::parse_json, "parse 2,000 records to serde_json values";
                "json-build", "µs", documents::build_json, "build 500 records with json!, serialise, drop";
                "toml", "µs", documents::parse_toml, "parse a lock file of 300 packages to a toml table";
                "syn", "µs", compilers::parse_rust, "parse 1,500 lines of Rust with syn, and visit them";
                "regex", "µs", compilers::compile_regexes, "compile everyday regular expressions";
                "ordered-map", "ns", maps::ordered, "change, clone and drop a BTreeMap of strings";
                "persistent-map", "ns", maps::persistent, "change rpds maps, keeping 256 older versions";
                "inverted-index", "µs", maps::inverted_index, "index documents in a HashMap of vectors";
                "columnar", "ns", columns::load_and_query, "load rows into 48 Arrow columns, and query them";
                "rayon-sort", "ms", parallel::collect_and_sort, "collect and sort 200,000 rows with rayon";
                "tokio-tasks", "ns", server::tasks, "spawn short tasks and gather their replies";
                "axum", "µs", server::axum, "a JSON server on loopback; under wrk in whole runs";
            }
            Patterns {
                "pair-64", "ns", fixed::pair, "allocate and free one 64-byte box";
                "batch-64", "ns", fixed::batch, "allocate 1,000 64-byte boxes, then free them";
                "batch-filled", "ns", mixed::filled_batches, "batches of 16 to 64 B, filled byte by byte";
                "tree", "ns", fixed::tree, "build and drop a tree of half a million nodes";
                "tree-threads", "ns", fixed::trees_on_threads, "trees of 65,000 nodes on 4 threads";
                "json-drop", "µs", documents::drop_json, "only the drop of a JSON value of 2,000 records";
                "shuffled", "ns", mixed::shuffled, "allocate 50,000 small blocks, free them in random order";
                "shuffled-lists", "ns", fixed::lists, "build and walk lists in a heap full of random holes";
                "vec-small", "ns", growth::small_vectors, "grow a vector from nothing to at most 1 KiB";
                "vec-grow", "µs", growth::huge_vector, "push to a vector until it holds 64 MiB";
                "grow-double", "µs", growth::doubled, "fill a buffer that doubles up to 1 MiB";
                "grow-40", "ns", growth::in_small_steps, "grow a buffer by 40 bytes at a time to 64 KB";
                "replace-small", "ns", mixed::small, "replace among 1,000 blocks, 8 B to 1 KiB";
                "replace-filled", "ns", mixed::small_filled, "the same at 16 to 256 B, every byte written";
                "replace-million", "ns", mixed::million, "replace among a million blocks, 8 B to 1 KiB";
                "replace-medium", "ns", mixed::medium, "replace among 1,000 blocks, 1 to 256 KiB";
                "replace-wide", "ns", mixed::wide, "replace 8 B to 256 KiB on 2 threads";
                "large", "µs", large::on_one_thread, "replace 256 KiB to 8 MiB, every page touched";
                "large-threads", "µs", large::on_four_threads, "large blocks on 4 threads";
                "large-ends", "ns", large::ends_written, "0.3 to 4 MiB on 2 threads, only the ends written";
                "large-brief", "ns", large::freed_at_once, "0.3 to 4 MiB, each freed before the next";
                "zeroed-sparse", "µs", large::zeroed_sparse, "zeroed blocks of 0.5 to 16 MiB, 4 bytes used";
                "zeroed-dense", "µs", large::zeroed_dense, "zeroed blocks of 0.5 to 16 MiB, all used";
                "channel", "ns", threads::one_by_one, "single boxes through a channel to another thread";
                "producer-consumer", "ns", threads::to_one_consumer::<1>, "one thread allocates, one frees";
                "many-to-one", "ns", threads::to_one_consumer::<8>, "8 threads allocate, one frees";
                "short-lived", "ns", threads::short_lived, "blocks handed on through short-lived threads";
                "threads-1", "ns", threads::requests::<1>, "requests of 100 small blocks on 1 thread";
                "threads-2", "ns", threads::requests::<2>, "the same requests on 2 threads";
                "threads-16", "ns", threads::requests::<16>, "the same requests on 16 threads";
                "threads-256", "ns", threads::requests::<256>, "the same requests on 256 threads";
                "false-sharing", "ns", threads::false_sharing, "2 threads write hard to 8-byte boxes";
                "slowest-call", "µs", latency::slowest_call, "one in a million, while spikes are freed";
            }
            InStep {
                "step-16x8k", "ns", || in_step::walk(16, 8), "walk 16 arrays of 8 KiB in step";
                "step-16x1m", "ns", || in_step::walk(16, 1_024), "walk 16 arrays of 1 MiB in step";
                "step-64x64k", "ns", || in_step::walk(64, 64), "walk 64 arrays of 64 KiB in step";
                "step-128x40k", "ns", || in_step::walk(128, 40), "walk 128 arrays of 40 KiB in step";
                "step-128x256k", "ns", || in_step::walk(128, 256), "walk 128 arrays of 256 KiB in step";
                "step-500x8k", "ns", || in_step::walk(500, 8), "walk 500 arrays of 8 KiB in step";
                "step-500x1m", "ns", || in_step::walk(500, 1_024), "walk 500 arrays of 1 MiB in step";
            }
            Upkeep {
                "churn", "ns", mixed::steady_churn, "steady replacement on 2 threads, for 4 times as long";
            }
            Migration {
                "cpu-hopping", "ns", migration::hopping, "requests, changing CPU 1,000 times a second";
            }
            Heaps {
                "aged-heap", "ns", aged::random_reads, "random reads in a heap that grew and shrank six times";
                "heap-1g", "ns", mixed::big_heap::<1>, "replace 8 KiB to 4 MiB in a 1 GiB heap";
            }
            Stores {
                "drift-up", "B/B", || stores::run(stores::drift()), "sizes drift from 60 B up to 1,800";
                "drift-down", "B/B", || stores::run(stores::drift().rev()), "from 1,800 B down to 60";
                "step-up", "B/B", || stores::run([Write(100, 100), Write(130, 130)]), "100 B, then 130";
                "refill-small", "B/B", || stores::run([Write(100, 150), Delete(90), Write(200, 250)]),
                    "100 to 150 B, nine tenths deleted, then 200 to 250";
                "refill-medium", "B/B",
                    || stores::run([Write(1_000, 2_000), Delete(90), Write(1_500, 2_500)]),
                    "1,000 to 2,000 B, nine tenths deleted, then 1,500 to 2,500";
                "refill-large", "B/B", || stores::run([Write(50, 150), Delete(90), Write(5_000, 15_000)]),
                    "50 to 150 B, nine tenths deleted, then 5,000 to 15,000";
                "step-down", "B/B", || stores::run([Write(2_000, 30_000), Delete(50), Write(200, 600)]),
                    "2 to 30 KB, half deleted, then 200 to 600 B";
                "unchanging", "B/B", || stores::run([Write(100, 1_000); 4]), "100 to 1,000 B throughout";
            }
            Stranded {
                "tenth-1k", "B/B", || stranded::tenth(1_024, 1_024), "a tenth kept of 256 MiB of 1 KiB blocks";
                "tenth-2k", "B/B", || stranded::tenth(2_048, 2_048), "the same with blocks of 2 KiB";
                "tenth-4k", "B/B", || stranded::tenth(4_096, 4_096), "the same with blocks of 4 KiB";
                "tenth-8k", "B/B", || stranded::tenth(8_192, 8_192), "the same with blocks of 8 KiB";
                "tenth-mixed", "B/B", || stranded::tenth(1_000, 30_000), "the same with 1 to 30 KB";
                "twentieth", "B/B", stranded::unmoved, "a twentieth kept of 32 to 400 B";
                "relocated", "B/B", stranded::relocated, "the same with three passes of relocation";
            }
            Scale {
                "heap-10g", "ns", mixed::big_heap::<10>, "heap-1g at 10 GiB";
            }
            Footprint {
                "start", "MiB", footprint::start, "resident after one allocation";
                "spike", "MiB", footprint::spike, "3 s after a 1 GiB spike";
                "idle-threads", "MiB", footprint::idle_threads, "1,000 idle threads that each used 2 MiB";
                "freed-quiet", "MiB", footprint::freed_then_quiet, "3 s after one thread freed 1 GiB, no calls";
                "freed-traffic", "MiB", footprint::freed_then_traffic, "the same with light traffic";
                "freed-quiet-threads", "MiB", || footprint::threaded(footprint::freed_then_quiet),
                    "freed-quiet on a second thread";
                "freed-traffic-threads", "MiB", || footprint::threaded(footprint::freed_then_traffic),
                    "freed-traffic on a second thread";
                "overhead-mixed", "B/B", footprint::overhead_mixed, "resident per live byte, 8 B to 8 KiB";
                "overhead-8", "B/B", footprint::overhead_words, "resident per live byte, 8-byte objects";
                "survivors", "MiB", footprint::survivors, "settled, after freeing a random 95% of 1 GiB";
                "phases", "MiB", footprint::phases, "peak over 256 MiB phases of changing sizes";
                "peak-rayon", "MiB", parallel::peak_of_large_sort, "peak of 5 rayon sorts of a million rows";
                "peak-rayon-flat", "MiB", parallel::peak_of_flattened_sort, "peak of sorting flattened keys";
                "peak-medium", "MiB", footprint::medium_churn, "peak as 2 threads replace 4 to 256 KiB";
            }
            Recurring {
                "every-1s", "ms", || recurring::job(1, 8), "a 100 MiB job each second, from its third run";
                "every-3s", "ms", || recurring::job(3, 6), "the same job every 3 s";
                "every-10s", "ms", || recurring::job(10, 5), "the same job every 10 s";
            }
        }
    };
}
