//! Choosing the name of each file. In a series, which has `%n` or `%t`, no name is used twice.

use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;
use std::ffi::CString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::heap::profiling::report::file::{self, Draft};
use crate::heap::profiling::report::{Room, Snapshot};
use crate::settings::pattern::{Fields, Pattern};

/// The number of this process's latest file, or zero before its first.
static LAST_NUMBER: AtomicU64 = AtomicU64::new(0);

pub fn start_series() {
    LAST_NUMBER.store(0, Ordering::Relaxed);
}

/// The path of the file with this number, were it written `delay` from now.
fn path_of(pattern: &Pattern, number: u64, delay: Duration) -> PathBuf {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default() + delay;
    pattern.fill(Fields { process: std::process::id(), number, time }).to_string().into()
}

fn next_path(pattern: &Pattern) -> PathBuf {
    path_of(pattern, LAST_NUMBER.load(Ordering::Relaxed).saturating_add(1), Duration::ZERO)
}

/// The next file's path, for a message of one line.
pub fn shown(pattern: &Pattern) -> String {
    next_path(pattern).to_string_lossy().escape_debug().to_string()
}

/// Says why the first file could not be written, as far as can be told without writing anything.
pub fn check(pattern: &Pattern) -> io::Result<()> {
    let path = next_path(pattern);
    if pattern.as_str().ends_with('/') {
        return Err(ErrorKind::IsADirectory.into());
    }
    let earlier = if pattern.is_series() { None } else { file::earlier_profile(&path)? };
    let folder = file::folder_of(earlier.as_ref().unwrap_or(&path)).join(".");
    let folder = CString::new(folder.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string.
    match unsafe { libc::access(folder.as_ptr(), libc::W_OK | libc::X_OK) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Writes the next file. The caller has the turn to write.
pub fn save(snapshot: &Snapshot, pattern: &Pattern, room: Room) -> io::Result<()> {
    /// Another process may be taking names from the same series.
    const MOST_TRIES: u64 = 10_000;
    let path = next_path(pattern);
    if !pattern.is_series() {
        return file::save(snapshot, &path, room);
    }
    let draft = Draft::beside(&path, &file::contents_for(&path, snapshot, room))?;
    let last = match LAST_NUMBER.load(Ordering::Relaxed) {
        0 => highest_number(pattern).unwrap_or(0),
        last => last,
    };
    for tries in 0..MOST_TRIES {
        let number = last.saturating_add(1 + tries);
        match draft.publish_as_new(&path_of(pattern, number, Duration::from_millis(tries))) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            result => return result.map(|()| LAST_NUMBER.store(number, Ordering::Relaxed)),
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

/// The highest number that an earlier run left. The numbering goes on after it even if older files
/// have been deleted, so that the order of the names stays the order of the files.
fn highest_number(pattern: &Pattern) -> Option<u64> {
    let (entries, process) = (file::folder_of(&next_path(pattern)).read_dir().ok()?, std::process::id());
    entries.flatten().filter_map(|entry| pattern.number_in(entry.file_name().to_str()?, process)).max()
}
