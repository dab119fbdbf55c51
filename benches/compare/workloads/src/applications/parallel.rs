//! Data parallelism on rayon's pool, with a worker for each CPU.

use std::hint::black_box;

use rayon::prelude::*;

use crate::footprint::peak_mib;
use crate::random::Random;
use crate::timing::micros_each;

/// A filter keeps four in five candidates and hides the length, so workers collect into vectors of
/// their own that are then joined. The calling thread drops the rows.
fn sort_rows(candidates: usize) {
    let row = |id| {
        let mut random = Random::new(id);
        (random.below(5) != 0).then(|| (random.word(8, 40), vec![id; 1 + random.below(8)]))
    };
    let mut rows: Vec<_> = (0..candidates).into_par_iter().filter_map(row).collect();
    rows.par_sort_by(|a, b| a.0.cmp(&b.0));
    black_box(rows);
}

pub fn collect_and_sort() -> f64 {
    rayon::broadcast(|_| crate::tenant::admit_thread());
    let micros = micros_each(|| {
        sort_rows(250_000);
        1
    });
    micros / 1e3
}

pub fn peak_of_large_sort() -> f64 {
    (0..5).for_each(|_| sort_rows(1_250_000));
    peak_mib()
}

/// Each worker's vector grows by doubling, so blocks of many sizes pass by on the way to the result.
pub fn peak_of_flattened_sort() -> f64 {
    let keys_of = |document| {
        let mut random = Random::new(document);
        (0..100).map(move |_| format!("{:08x}{:08x}", random.below(1 << 31), random.below(1 << 31)))
    };
    for _ in 0..6 {
        let mut keys: Vec<_> = (0..5_000).into_par_iter().flat_map_iter(keys_of).collect();
        keys.par_sort_unstable();
        black_box(keys);
    }
    peak_mib()
}
