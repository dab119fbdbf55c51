//! A process's resident size, read without allocating so that looking does not change it.

use std::fmt::Display;
use std::fs::File;
use std::io::{Cursor, Read, Write};

/// The resident size of `process`, an id or `"self"`. `None` once it has exited.
pub fn current_mib(process: impl Display) -> Option<f64> {
    field_mib(process, "status", "VmRSS:")
}

/// The largest resident size that `process` has had.
pub fn peak_mib(process: impl Display) -> Option<f64> {
    field_mib(process, "status", "VmHWM:")
}

/// The share of this process's anonymous memory that is in huge pages.
pub fn huge_page_share() -> Option<f64> {
    let rollup = |field| field_mib("self", "smaps_rollup", field);
    Some(rollup("AnonHugePages:")? / rollup("Anonymous:")?)
}

fn field_mib(process: impl Display, file: &str, field: &str) -> Option<f64> {
    let mut path = Cursor::new([0; 32]);
    write!(path, "/proc/{process}/{file}").ok()?;
    let path = str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?;

    let mut status = [0; 4096];
    let length = File::open(path).ok()?.read(&mut status).ok()?;
    let (_, rest) = str::from_utf8(&status[..length]).ok()?.split_once(field)?;
    let kib: f64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}
