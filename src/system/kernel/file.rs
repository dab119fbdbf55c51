//! Reading the kernel's small text files into the caller's buffer.

use core::ffi::{CStr, c_int};
use core::fmt::{self, Write};
use core::str::FromStr;

use super::syscall::{Errno, syscall};

/// A path built on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// Zero from `length` on.
    bytes: [u8; 768],
    length: usize,
}

impl Path {
    pub const EMPTY: Self = Self { bytes: [0; 768], length: 0 };

    /// `None` if the path is too long.
    pub fn new(parts: fmt::Arguments<'_>) -> Option<Self> {
        let mut path = Self::EMPTY;
        path.write_fmt(parts).ok().map(|()| path)
    }

    /// `None` if there is no room.
    pub fn push(&mut self, part: &[u8]) -> Option<()> {
        let end = Some(self.length + part.len()).filter(|&end| end < self.bytes.len())?;
        self.bytes[self.length..end].copy_from_slice(part);
        self.length = end;
        Some(())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl Write for Path {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).ok_or(fmt::Error)
    }
}

/// An open descriptor. Its path is given as parts to be joined.
pub struct File(usize);

impl File {
    pub fn open(path: &[&[u8]]) -> Result<Self, Errno> {
        Self::open_with(path, libc::O_RDONLY)
    }

    /// Opens a directory that need not be readable.
    pub fn open_directory(path: &[&[u8]]) -> Result<Self, Errno> {
        Self::open_with(path, libc::O_PATH | libc::O_DIRECTORY)
    }

    #[inline(never)]
    fn open_with(parts: &[&[u8]], flags: c_int) -> Result<Self, Errno> {
        let mut path = Path::EMPTY;
        parts.iter().try_for_each(|part| path.push(part)).ok_or(Errno(libc::ENAMETOOLONG))?;
        let flags = (flags | libc::O_CLOEXEC) as usize;
        let args = [libc::AT_FDCWD as usize, path.as_c_str().as_ptr() as usize, flags];
        // SAFETY: the path ends in a zero byte and outlives the call.
        unsafe { syscall(libc::SYS_openat, args) }.map(Self)
    }

    pub fn descriptor(&self) -> usize {
        self.0
    }

    pub fn read(&self, into: &mut [u8]) -> Result<usize, Errno> {
        loop {
            // SAFETY: the kernel writes at most the length of `into`.
            match unsafe { syscall(libc::SYS_read, [self.0, into.as_mut_ptr() as usize, into.len()]) } {
                Err(Errno(libc::EINTR)) => {}
                result => return result,
            }
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: this value opened the descriptor.
        let _ = unsafe { syscall(libc::SYS_close, [self.0]) };
    }
}

/// Lines of this many bytes or more are passed over.
pub const LINE_LIMIT: usize = 1024;

/// The first answer that `answer` gives for a line of the bytes that `read` supplies.
pub fn find_in_stream<T>(
    mut read: impl FnMut(&mut [u8]) -> Result<usize, Errno>,
    mut answer: impl FnMut(&[u8]) -> Option<T>,
) -> Result<Option<T>, Errno> {
    let mut buffer = [0; LINE_LIMIT];
    let (mut held, mut overlong) = (0, false);
    loop {
        let added = read(&mut buffer[held..])?;
        if added == 0 {
            return Ok(if held == 0 || overlong { None } else { answer(&buffer[..held]) });
        }
        let mut rest = &buffer[..held + added];
        while let Some((line, after)) = split_once(rest, b'\n') {
            if !core::mem::take(&mut overlong)
                && let Some(found) = answer(line)
            {
                return Ok(Some(found));
            }
            rest = after;
        }
        let unfinished = held + added - rest.len()..held + added;
        held = unfinished.len();
        buffer.copy_within(unfinished, 0);
        if held == buffer.len() {
            (held, overlong) = (0, true);
        }
    }
}

/// The first answer that `answer` gives for a line of the file. Lines that are not UTF-8 are passed
/// over, and a file that cannot be read has no lines.
pub fn find_in_lines<T>(path: fmt::Arguments<'_>, mut answer: impl FnMut(&str) -> Option<T>) -> Option<T> {
    let file = File::open(&[Path::new(path)?.as_bytes()]).ok()?;
    find_in_stream(|into| file.read(into), |line| answer(core::str::from_utf8(line).ok()?)).ok()?
}

/// What comes before and after the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// A decimal number, which may have white space around it.
pub fn number<T: FromStr>(text: &[u8]) -> Option<T> {
    core::str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn every_short_line_is_seen_once_however_the_reads_are_cut(
            lengths in vec(prop_oneof![1..40usize, LINE_LIMIT - 2..LINE_LIMIT + 2, 1..3 * LINE_LIMIT], 0..12),
            ends_in_newline: bool,
            most_per_read in 1..2 * LINE_LIMIT,
        ) {
            let lines: Vec<_> = lengths.iter().zip(b'a'..).map(|(&length, byte)| vec![byte; length]).collect();
            let mut text = lines.join(&b'\n');
            text.extend((ends_in_newline && !lines.is_empty()).then_some(b'\n'));
            let (mut unread, mut seen) = (&text[..], Vec::new());
            let read = |into: &mut [u8]| {
                let room = into.len().min(most_per_read);
                Ok(std::io::Read::read(&mut unread, &mut into[..room]).unwrap())
            };
            let note = |line: &[u8]| {
                seen.push(line.to_vec());
                None::<()>
            };
            prop_assert_eq!(find_in_stream(read, note), Ok(None));
            prop_assert_eq!(seen, lines.into_iter().filter(|line| line.len() < LINE_LIMIT).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_line_that_a_failed_read_cut_short_is_not_taken_for_a_whole_one() {
        let mut results = [Ok(2), Err(Errno(libc::EIO))].into_iter();
        let read = |into: &mut [u8]| {
            into[..2].copy_from_slice(b"10");
            results.next().unwrap()
        };
        assert_eq!(find_in_stream(read, number::<usize>), Err(Errno(libc::EIO)));
    }
}
