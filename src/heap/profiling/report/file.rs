//! Profiles as files, which appear whole or not at all, and only ever in the place of another profile.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Room, Snapshot, flame_graph, pprof, recognise};

/// A flame graph of the live bytes if the name ends in `.svg`, and otherwise pprof.
pub fn contents_for(path: &Path, snapshot: &Snapshot, room: Room) -> Vec<u8> {
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
        flame_graph::draw(snapshot, flame_graph::LIVE, room).into_bytes()
    } else {
        pprof::encode(snapshot, room)
    }
}

/// Writes a new file, or replaces an earlier profile.
pub fn save(snapshot: &Snapshot, path: &Path, room: Room) -> io::Result<()> {
    // The first look saves the work if the path is bad. Another file may appear during the work.
    earlier_profile(path)?;
    let contents = contents_for(path, snapshot, room);
    let replace = |earlier: PathBuf| fs::rename(&Draft::beside(&earlier, &contents)?.0, earlier);
    match earlier_profile(path)? {
        Some(earlier) => replace(earlier),
        None => match Draft::beside(path, &contents)?.publish_as_new(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                replace(earlier_profile(path)?.ok_or(error)?)
            }
            result => result,
        },
    }
}

/// The file that a profile for `path` would replace, after following links. It is an error if there is
/// something else at that path. An empty file counts as a profile, since `mktemp` makes one.
pub fn earlier_profile(path: &Path) -> io::Result<Option<PathBuf>> {
    let refuse = |kind, why| Err(io::Error::new(kind, why));
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        result => result?,
    };
    let found = fs::metadata(path)?;
    if !found.is_file() {
        return refuse(ErrorKind::InvalidInput, "it is not a regular file");
    }
    if leads_to_descriptor(path) || is_standard_stream(&found) {
        return refuse(ErrorKind::InvalidInput, "it is one of the program's open files");
    }
    let mut start = Vec::new();
    File::open(path)?.take(recognise::BYTES_NEEDED).read_to_end(&mut start)?;
    if !start.is_empty() && !recognise::is_profile(&start) {
        return refuse(ErrorKind::AlreadyExists, "a file that is not a heap profile is there");
    }
    fs::canonicalize(path).map(Some)
}

/// Whether the path is a name for a file descriptor, as `/dev/stdout` and `/dev/fd/3` are.
fn leads_to_descriptor(path: &Path) -> bool {
    const MOST_LINKS: usize = 40;
    let folder = |path: &Path| fs::canonicalize(folder_of(path)).ok();
    std::iter::successors(Some(path.to_owned()), |link| Some(folder(link)?.join(fs::read_link(link).ok()?)))
        .take(MOST_LINKS)
        .filter_map(|link| folder(&link))
        .any(|folder| folder.starts_with("/proc") || folder == Path::new("/dev/fd"))
}

/// Whether standard output or standard error goes to this file, which may be a log that is still empty.
#[cfg(unix)]
fn is_standard_stream(file: &fs::Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    // On Linux `/dev/fd` is the main thread's, and is empty once that has ended.
    let names = ["/dev/fd/1", "/dev/fd/2", "/proc/thread-self/fd/1", "/proc/thread-self/fd/2"];
    let mut streams = names.into_iter().filter_map(|name| fs::metadata(name).ok());
    streams.any(|stream| (stream.dev(), stream.ino()) == (file.dev(), file.ino()))
}

/// Windows refuses by itself to replace a file that a shell has opened.
#[cfg(not(unix))]
fn is_standard_stream(_: &fs::Metadata) -> bool {
    false
}

/// The folder that holds `path`, which for a bare name is the working directory.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A whole profile under a hidden name, which goes when this is dropped.
pub struct Draft(PathBuf);

impl Draft {
    /// Writes `contents` in the same folder as `path`.
    pub fn beside(path: &Path, contents: &[u8]) -> io::Result<Self> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        loop {
            let (process, number) = (std::process::id(), DRAFTS.fetch_add(1, Ordering::Relaxed));
            let name = folder_of(path).join(format!(".rseq-alloc-{process}-{number}.tmp"));
            let mut file = match File::create_new(&name) {
                // A process in another container may have the same id.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                result => result?,
            };
            let draft = Self(name);
            return file.write_all(contents).and_then(|()| file.sync_data()).map(|()| draft);
        }
    }

    /// Gives the profile its name, or fails with `AlreadyExists` if anything has that name.
    pub fn publish_as_new(&self, path: &Path) -> io::Result<()> {
        fs::hard_link(&self.0, path).or_else(|_| {
            // The file system may have no hard links. Then an empty file takes the name first.
            File::create_new(path)?;
            fs::rename(&self.0, path)
        })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
