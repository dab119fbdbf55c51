//! The path of a profile, with placeholders: `%p` for the process id, `%n` for the file's number, `%t`
//! for the time and `%%` for a percent sign. Any other `%` stands for itself.

#![cfg_attr(not(feature = "profiling"), allow(dead_code, reason = "only the profiler fills a path in"))]

use core::fmt::{self, Display, Formatter};
use core::time::Duration;

const MOST_BYTES: usize = 767;
/// Of a time such as `20260131T235959.999Z`.
const TIME_BYTES: usize = 20;

/// A pattern's text, held without allocating. It is UTF-8 up to `length`, and zero from there on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pattern {
    bytes: [u8; MOST_BYTES],
    length: usize,
}

/// A piece of a pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    Text(&'a str),
    Process,
    Number,
    Time,
}

/// What the placeholders stand for in one file's path.
#[derive(Clone, Copy, Debug)]
pub struct Fields {
    pub process: u32,
    pub number: u64,
    /// Since the start of 1970, in UTC.
    pub time: Duration,
}

impl Pattern {
    const EMPTY: Self = Self { bytes: [0; MOST_BYTES], length: 0 };

    /// `None` if the text is too long.
    pub fn new(text: &str) -> Option<Self> {
        let mut pattern = Self::EMPTY;
        pattern.push(text).map(|()| pattern)
    }

    fn push(&mut self, text: &str) -> Option<()> {
        self.bytes.get_mut(self.length..self.length + text.len())?.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Some(())
    }

    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }

    /// The same path from the root, for a process whose working directory is `directory`. `None` if
    /// that is too long.
    pub fn starting_from(&self, directory: &str) -> Option<Self> {
        if self.as_str().starts_with('/') {
            return Some(*self);
        }
        let mut whole = Self::EMPTY;
        for piece in directory.trim_end_matches('/').split_inclusive('%') {
            whole.push(piece)?;
            whole.push(if piece.ends_with('%') { "%" } else { "" })?;
        }
        whole.push("/")?;
        whole.push(self.as_str()).map(|()| whole)
    }

    pub fn has(&self, placeholder: Part<'_>) -> bool {
        parts(self.as_str()).any(|part| part == placeholder)
    }

    /// Whether each file of a process gets a name of its own.
    pub fn is_series(&self) -> bool {
        self.has(Part::Number) || self.has(Part::Time)
    }

    /// The path of one file.
    pub fn fill(&self, fields: Fields) -> impl Display {
        Filled(self.as_str(), fields)
    }

    /// The number in `name`, if the pattern's last component gives that name for `process` at some time.
    pub fn number_in(&self, name: &str, process: u32) -> Option<u64> {
        let parts = parts(self.as_str().rsplit('/').next()?);
        // All else has a known width, which leaves that of the numbers.
        let width = |part, number_width| match part {
            Part::Text(text) => str::len(text),
            Part::Process => process.checked_ilog10().unwrap_or(0) as usize + 1,
            Part::Number => number_width,
            Part::Time => TIME_BYTES,
        };
        let known: usize = parts.clone().map(|part| width(part, 0)).sum();
        let numbers = parts.clone().filter(|&part| part == Part::Number).count();
        let number_width = name.len().checked_sub(known)?.checked_div(numbers).filter(|&width| width >= 4)?;
        let (mut rest, mut number) = (name, None);
        for part in parts {
            let (piece, after) = rest.split_at_checked(width(part, number_width))?;
            let matches = match part {
                Part::Text(text) => piece == text,
                Part::Process => digits(piece)? == u64::from(process),
                Part::Number => *number.get_or_insert(digits(piece)?) == digits(piece)?,
                Part::Time => piece.ends_with('Z') && piece.starts_with(|c: char| c.is_ascii_digit()),
            };
            rest = matches.then_some(after)?;
        }
        number.filter(|_| rest.is_empty())
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// Unlike `parse` alone, this takes no sign.
fn digits(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

fn parts(mut rest: &str) -> impl Iterator<Item = Part<'_>> + Clone {
    core::iter::from_fn(move || {
        let (part, length) = match rest.as_bytes() {
            [] => return None,
            [b'%', b'p', ..] => (Part::Process, 2),
            [b'%', b'n', ..] => (Part::Number, 2),
            [b'%', b't', ..] => (Part::Time, 2),
            [b'%', b'%', ..] => (Part::Text("%"), 2),
            [b'%', ..] => (Part::Text("%"), 1),
            _ => {
                let length = rest.find('%').unwrap_or(rest.len());
                (Part::Text(&rest[..length]), length)
            }
        };
        rest = &rest[length..];
        Some(part)
    })
}

struct Filled<'a>(&'a str, Fields);

impl Display for Filled<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Fields { process, number, time } = self.1;
        parts(self.0).try_for_each(|part| match part {
            Part::Text(text) => f.write_str(text),
            Part::Process => write!(f, "{process}"),
            Part::Number => write!(f, "{number:04}"),
            Part::Time => write_time(f, time),
        })
    }
}

/// In ISO 8601's compact form, which sorts by time and has no colon. libc's calendar takes a lock
/// that an allocating thread may hold.
fn write_time(f: &mut Formatter<'_>, time: Duration) -> fmt::Result {
    const LAST_SECOND_OF_9999: u64 = 253_402_300_799;
    let seconds = time.as_secs().min(LAST_SECOND_OF_9999);
    let (mut year, mut month, mut day) = (1970, 1, seconds / 86_400);
    while day >= days_in(year, month) {
        day -= days_in(year, month);
        (year, month) = if month == 12 { (year + 1, 1) } else { (year, month + 1) };
    }
    let (day, hour, minute, second) = (day + 1, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    write!(f, "{year}{month:02}{day:02}T{hour:02}{minute:02}{second:02}.{:03}Z", time.subsec_millis())
}

fn days_in(year: u32, month: u32) -> u64 {
    match month {
        2 if year.is_multiple_of(400) || (year.is_multiple_of(4) && !year.is_multiple_of(100)) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}
