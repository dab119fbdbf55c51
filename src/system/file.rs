//! Reading the kernel's small text files into the caller's buffer.

use core::ffi::CStr;
use core::fmt::{self, Write};

use super::syscall::{Errno, syscall};

/// A path built on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// Zero from `length` on.
    bytes: [u8; 768],
    length: usize,
}

impl Path {
    /// `None` if the path is too long.
    pub fn new(parts: fmt::Arguments<'_>) -> Option<Self> {
        let mut path = Self { bytes: [0; 768], length: 0 };
        path.write_fmt(parts).ok().map(|()| path)
    }

    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }

    fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl Write for Path {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.length + text.len();
        if end >= self.bytes.len() {
            return Err(fmt::Error);
        }
        self.bytes[self.length..end].copy_from_slice(text.as_bytes());
        self.length = end;
        Ok(())
    }
}

struct File(usize);

impl File {
    fn open(path: fmt::Arguments<'_>) -> Option<Self> {
        let path = Path::new(path)?;
        let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
        let args = [libc::AT_FDCWD as usize, path.as_c_str().as_ptr() as usize, flags];
        // SAFETY: the path ends in a zero byte and outlives the call.
        unsafe { syscall(libc::SYS_openat, args) }.ok().map(Self)
    }

    fn read(&self, into: &mut [u8]) -> usize {
        loop {
            // SAFETY: the kernel writes at most the length of `into`.
            match unsafe { syscall(libc::SYS_read, [self.0, into.as_mut_ptr() as usize, into.len()]) } {
                Err(Errno(libc::EINTR)) => {}
                result => return result.unwrap_or(0),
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

/// The first answer that `read` gives for a line of the file. Lines that are not UTF-8, or are
/// longer than a kilobyte, are passed over.
pub fn find_in_lines<T>(path: fmt::Arguments<'_>, mut read: impl FnMut(&str) -> Option<T>) -> Option<T> {
    let file = File::open(path)?;
    let mut read = |line: &[u8]| core::str::from_utf8(line).ok().and_then(&mut read);
    let mut buffer = [0; 1024];
    let (mut held, mut overlong) = (0, false);
    loop {
        let added = file.read(&mut buffer[held..]);
        if added == 0 {
            return if held == 0 || overlong { None } else { read(&buffer[..held]) };
        }
        held += added;
        while let Some(end) = buffer[..held].iter().position(|&byte| byte == b'\n') {
            if !core::mem::take(&mut overlong)
                && let Some(answer) = read(&buffer[..end])
            {
                return Some(answer);
            }
            buffer.copy_within(end + 1..held, 0);
            held -= end + 1;
        }
        if held == buffer.len() {
            (held, overlong) = (0, true);
        }
    }
}
