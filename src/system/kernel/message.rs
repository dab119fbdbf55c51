//! Lines for standard error, formatted on the stack.

use core::fmt::{self, Write};
use std::sync::OnceLock;

use super::syscall::{Errno, syscall};

const STANDARD_ERROR: usize = 2;

/// A copy of standard error's descriptor, and the file that it was open on.
static COPY: OnceLock<(usize, FileId)> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq)]
struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    fn of(descriptor: usize) -> Option<Self> {
        // SAFETY: zeroes are a valid record, which the kernel fills.
        let status = unsafe {
            let mut status: libc::stat = core::mem::zeroed();
            syscall(libc::SYS_fstat, [descriptor, &raw mut status as usize]).ok()?;
            status
        };
        Some(Self { device: status.st_dev, inode: status.st_ino })
    }
}

/// Keeps a copy of standard error for [`Stderr::as_at_load`], since many programs close it as they exit.
pub fn keep_stderr() {
    /// Above the descriptors that programs and shell scripts choose by number.
    const OUT_OF_THE_WAY: usize = 200;
    let copy_from = |lowest| {
        // SAFETY: this only opens a descriptor.
        unsafe { syscall(libc::SYS_fcntl, [STANDARD_ERROR, libc::F_DUPFD_CLOEXEC as usize, lowest]) }.ok()
    };
    if let Some(copy) = copy_from(OUT_OF_THE_WAY).or_else(|| copy_from(STANDARD_ERROR + 1))
        && let Some(file) = FileId::of(copy)
    {
        _ = COPY.set((copy, file));
    }
}

/// Standard error behind a small buffer, so that a line goes out in one write.
pub struct Stderr {
    descriptor: usize,
    buffer: [u8; 512],
    length: usize,
}

impl Stderr {
    pub const fn new() -> Self {
        Self::on(STANDARD_ERROR)
    }

    /// The copy that [`keep_stderr`] made, unless the program has closed or reused that descriptor too.
    pub fn as_at_load() -> Self {
        let intact = COPY.get().filter(|&&(copy, file)| FileId::of(copy) == Some(file));
        Self::on(intact.map_or(STANDARD_ERROR, |&(copy, _)| copy))
    }

    const fn on(descriptor: usize) -> Self {
        Self { descriptor, buffer: [0; 512], length: 0 }
    }

    fn flush(&mut self) {
        let mut rest = &self.buffer[..core::mem::take(&mut self.length)];
        while !rest.is_empty() {
            // SAFETY: the kernel reads the bytes of `rest`.
            match unsafe { syscall(libc::SYS_write, [self.descriptor, rest.as_ptr() as usize, rest.len()]) } {
                Ok(written @ 1..) => rest = &rest[written..],
                Err(Errno(libc::EINTR)) => {}
                _ => return,
            }
        }
    }
}

impl Write for Stderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.length == self.buffer.len() {
                self.flush();
            }
            self.buffer[self.length] = byte;
            self.length += 1;
        }
        Ok(())
    }
}

impl Drop for Stderr {
    fn drop(&mut self) {
        self.flush();
    }
}

/// Prints one line that starts with the allocator's name.
#[cold]
pub fn warn(what: fmt::Arguments<'_>) {
    let _ = writeln!(Stderr::new(), "rseq-alloc: {what}");
}

/// Prints one line and aborts the process.
#[cold]
pub fn fatal(what: fmt::Arguments<'_>) -> ! {
    warn(what);
    std::process::abort()
}

/// Aborts because the block at `address` was misused or the heap around it is corrupt.
#[cold]
#[inline(never)]
pub fn corrupt(what: &str, address: usize) -> ! {
    fatal(format_args!("{what}: {address:#x}"))
}
