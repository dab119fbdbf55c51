//! Profiles as files, which appear whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Snapshot, flame_graph, pprof};
use crate::system::syscall::now;

/// Writes a flame graph of the live bytes if the name ends in `.svg`, and otherwise pprof.
pub fn save(snapshot: &Snapshot, path: &Path) -> io::Result<()> {
    let is_svg = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    replace(path, || match is_svg {
        true => flame_graph::draw(snapshot, flame_graph::LIVE).into_bytes(),
        false => pprof::encode(snapshot),
    })
}

fn replace(path: &Path, contents: impl FnOnce() -> Vec<u8>) -> io::Result<()> {
    static DRAFTS: AtomicU64 = AtomicU64::new(0);
    // Renaming would put a file in the place of a link, a device or a pipe.
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let (process, number) = (std::process::id(), DRAFTS.fetch_add(1, Ordering::Relaxed));
    let draft = path.with_file_name(format!(".rseq-alloc-{process}-{number}-{}.tmp", now().subsec_nanos()));
    let contents = contents();
    let mut file = File::create_new(&draft)?;
    let written =
        file.write_all(&contents).and_then(|()| file.sync_data()).and_then(|()| fs::rename(&draft, &path));
    written.inspect_err(|_| _ = fs::remove_file(&draft))
}
