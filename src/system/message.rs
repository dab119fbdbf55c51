//! Lines for standard error, formatted on the stack.

use core::fmt::{self, Write};

use super::syscall::{Errno, syscall};

/// Standard error behind a small buffer, so that a line goes out in one write.
pub struct Stderr {
    buffer: [u8; 512],
    length: usize,
}

impl Stderr {
    pub const fn new() -> Self {
        Self { buffer: [0; 512], length: 0 }
    }

    fn flush(&mut self) {
        let mut rest = &self.buffer[..core::mem::take(&mut self.length)];
        while !rest.is_empty() {
            // SAFETY: the kernel reads the bytes of `rest`.
            match unsafe { syscall(libc::SYS_write, [2, rest.as_ptr() as usize, rest.len()]) } {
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
