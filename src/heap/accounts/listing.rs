//! The names of the top-level accounts that hold most.

use core::cmp::Reverse;

use super::records;
use crate::heap::stats::AccountStats;

/// This bounds the series of a scrape.
const MOST_NAMES: usize = 32;

/// The largest names first, and the live bytes of all others. What there is no memory to list counts
/// among those.
pub fn largest() -> (Vec<AccountStats>, usize) {
    let (mut rows, mut unlisted_bytes) = (Vec::new(), 0);
    for founder in records::founders() {
        let Some((live_bytes, peak_bytes)) = founder.figures_of_name() else { continue };
        unlisted_bytes += live_bytes;
        if rows.try_reserve(1).is_ok() {
            rows.push((Reverse(live_bytes), founder, peak_bytes));
        }
    }
    rows.sort_unstable();
    let mut listed: Vec<AccountStats> = Vec::new();
    for (Reverse(live_bytes), founder, peak_bytes) in rows.into_iter().take(MOST_NAMES) {
        let mut name = String::new();
        // A name that is being founded anew has two founders for a moment, and a scrape must not repeat it.
        if let Some(text) = founder.name()
            && listed.iter().all(|row| row.name != text.as_str())
            && name.try_reserve_exact(text.as_str().len()).and(listed.try_reserve(1)).is_ok()
        {
            name.push_str(text.as_str());
            listed.push(AccountStats { name, live_bytes, peak_bytes });
            unlisted_bytes -= live_bytes;
        }
    }
    (listed, unlisted_bytes)
}
