//! The accounts that hold most, added up by name.

use core::cmp::Reverse;

use super::records::{self, Reading, Record};
use crate::heap::stats::AccountStats;

/// This bounds the series of a scrape.
const MOST_NAMES: usize = 32;

/// The largest names first, and the live bytes of all others. What there is no memory to list counts
/// among those.
pub fn largest() -> (Vec<AccountStats>, usize) {
    let (mut rows, mut unlisted_bytes) = (Vec::<(Reading, &Record)>::new(), 0);
    for row in records::all().filter_map(|record| Some((record.read()?, record))) {
        unlisted_bytes += row.0.live_bytes;
        if rows.try_reserve(1).is_ok() {
            rows.push(row);
        }
    }
    // Each name keeps its largest account's record, which is the least likely to be retired meanwhile.
    rows.sort_unstable_by_key(|(reading, _)| (reading.name_digest, Reverse(reading.live_bytes)));
    rows.dedup_by(|(other, _), (sum, _)| {
        let is_namesake = other.name_digest == sum.name_digest;
        if is_namesake {
            sum.live_bytes += other.live_bytes;
            sum.peak_bytes = sum.peak_bytes.max(other.peak_bytes);
        }
        is_namesake
    });
    rows.sort_unstable_by_key(|(sum, _)| (Reverse(sum.live_bytes), sum.name_digest));
    let mut listed = Vec::new();
    for (Reading { name_digest, live_bytes, peak_bytes }, record) in rows.into_iter().take(MOST_NAMES) {
        let mut name = String::new();
        if let Some(text) = record.name_with(name_digest)
            && name.try_reserve_exact(text.as_str().len()).and(listed.try_reserve(1)).is_ok()
        {
            name.push_str(text.as_str());
            listed.push(AccountStats { name, live_bytes, peak_bytes });
            unlisted_bytes -= live_bytes;
        }
    }
    (listed, unlisted_bytes)
}
