//! A cache that shrinks to a twentieth, and then compacts itself a little after each request.

use std::collections::BTreeMap;

use rseq_alloc::Compact;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

const KEYS: u64 = 1_000_000;
/// A request so takes some microseconds longer.
const VALUES_PER_STEP: usize = 32;

#[derive(Default)]
struct Cache {
    values: BTreeMap<u64, String>,
    /// The key at which the current pass goes on, if one is under way.
    cursor: Option<u64>,
    moved_in_pass: usize,
}

impl Cache {
    /// Starts a pass if the heap has more memory stranded than a third of what it has in use. Reading the
    /// statistics takes some microseconds, so a server would call this once a second.
    fn review(&mut self) {
        let stats = rseq_alloc::stats();
        if self.cursor.is_none()
            && stats.stranded_bytes() - stats.stranded_returned_bytes > stats.in_use_bytes / 3
        {
            (self.cursor, self.moved_in_pass) = (Some(0), 0);
        }
    }

    fn compact_a_little(&mut self) {
        let Some(from) = self.cursor else { return };
        let mut rest = self.values.range_mut(from..);
        let moves = rest.by_ref().take(VALUES_PER_STEP).map(|(_, value)| value.compact());
        self.moved_in_pass += moves.filter(|&moved| moved).count();
        self.cursor = rest.next().map(|(&key, _)| key);
    }
}

fn report(moment: &str) {
    // Only so that the figures show at once. Upkeep would do the same within seconds.
    rseq_alloc::release_free_memory();
    let (stats, mib) = (rseq_alloc::stats(), |bytes| bytes as f64 / f64::from(1 << 20));
    println!(
        "{moment:<28} in use {:6.1} MiB, resident {:6.1} MiB",
        mib(stats.in_use_bytes),
        mib(stats.resident_bytes())
    );
}

fn main() {
    let scattered = |key: u64| (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
    let values = (0..KEYS).map(|key| (key, "x".repeat(32 + scattered(key) % 367))).collect();
    let mut cache = Cache { values, ..Cache::default() };
    report("full");
    cache.values = cache.values.into_iter().filter(|&(key, _)| scattered(key) % 20 == 0).collect();
    report("after evicting");

    let mut served_bytes = 0;
    for pass in 1.. {
        cache.review();
        if cache.cursor.is_none() {
            break;
        }
        for key in (0..KEYS).cycle() {
            served_bytes += cache.values.get(&key).map_or(0, String::len);
            cache.compact_a_little();
            if cache.cursor.is_none() {
                break;
            }
        }
        report(&format!("pass {pass} moved {} values", cache.moved_in_pass));
        if cache.moved_in_pass == 0 {
            break;
        }
    }
    println!("served {served_bytes} bytes meanwhile");
}
