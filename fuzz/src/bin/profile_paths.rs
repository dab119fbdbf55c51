//! Any pattern for a profile's path, working directory and name of a file, on three lines.

#![no_main]

use std::time::Duration;

use rseq_alloc_fuzz::settings::pattern::{Fields, Part, Pattern};

libfuzzer_sys::fuzz_target!(|input: (u32, u64, u32, &str)| {
    let (process, number, seconds, text) = input;
    let mut lines = text.split('\n');
    let [pattern, directory, stranger] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let Some(pattern) = Pattern::new(pattern) else { return };
    let fields = Fields { process, number, time: Duration::from_secs(seconds.into()) };
    let path = pattern.fill(fields).to_string();

    // A later run finds the number again, if it is in the file's own name.
    let last_component = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    let is_numbered = Pattern::new(&last_component(pattern.as_str())).unwrap().has(Part::Number);
    assert_eq!(pattern.number_in(&last_component(&path), process), is_numbered.then_some(number));
    if let Some(found) = pattern.number_in(stranger, process) {
        assert!(stranger.contains(&found.to_string()));
    }

    // A percent sign in the directory is no placeholder.
    if let Some(whole) = pattern.starting_from(directory).filter(|_| !path.starts_with('/')) {
        assert_eq!(whole.fill(fields).to_string(), format!("{}/{path}", directory.trim_end_matches('/')));
    }
});
