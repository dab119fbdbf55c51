//! Any settings, which zero bytes separate in the input. Each gets the prefix that all names have.

#![no_main]

use std::time::Duration;

use rseq_alloc_fuzz::settings::Settings;
use rseq_alloc_fuzz::settings::variables::{Origin, Reader};

/// The settings, and the places of the entries that drew a complaint.
fn read(entries: &[Vec<u8>]) -> (Settings, Vec<usize>) {
    let (mut refused, place) = (Vec::new(), std::cell::Cell::new(None));
    let mut reader = Reader::new(|complaint| {
        assert!(!complaint.to_string().contains(char::is_control), "not one line: {complaint}");
        refused.extend(place.get());
    });
    for (index, entry) in entries.iter().enumerate() {
        place.set(Some(index));
        reader.read(entry, Origin::Environment);
    }
    place.set(None);
    (reader.finish(), refused)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut entries: Vec<_> =
        input.split(|&byte| byte == 0).map(|entry| [b"RSEQ_ALLOC_", entry].concat()).collect();
    let (settings, refused) = read(&entries);
    assert!((1..=100).contains(&settings.soft_limit_percent));
    assert!(settings.keep_free <= Duration::from_secs(7 * 24 * 3600));
    assert!(settings.sample_bytes > 0 && settings.guard_bytes > 0);
    assert!(![settings.soft_limit, settings.hard_limit, settings.profile_growth_bytes].contains(&Some(0)));
    assert_ne!(settings.profile_interval, Some(Duration::ZERO));
    // An entry that is refused changes nothing.
    refused.into_iter().rev().for_each(|index| drop(entries.remove(index)));
    assert_eq!(read(&entries), (settings, Vec::new()));
});
