//! Child processes with a deadline, whose output and peak size are recorded.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

/// How often a watched process is looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(25);

/// A command that starts in `directory` and inherits no allocator's settings.
pub fn clean_command(program: impl AsRef<OsStr>, directory: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(directory).env_clear();
    command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// A running child. Dropping it ends the child.
pub struct Process {
    child: Child,
    reaped: bool,
    started: Instant,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a child that exited with success left.
pub struct Exit {
    pub stdout: String,
    /// The largest peak among the child and its own children.
    pub peak_mib: f64,
    /// User and system time.
    pub cpu: Duration,
    pub faults: i64,
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        Self::with_input(command, Stdio::null())
    }

    pub fn with_input(command: &mut Command, input: Stdio) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        command.stdin(input).stdout(stdout.reopen()?).stderr(stderr.reopen()?);
        let started = Instant::now();
        let child = command.spawn();
        let child = child.with_context(|| format!("cannot start {:?}", command.get_program()))?;
        Ok(Self { child, reaped: false, started, stdout, stderr })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> io::Result<String> {
        read_text(&self.stdout)
    }

    /// Whether the child exits within `patience`. It stays to be reaped.
    pub fn exits_within(&self, patience: Duration) -> io::Result<bool> {
        // SAFETY: the call takes no pointer.
        let descriptor = checked(unsafe { libc::syscall(libc::SYS_pidfd_open, self.id(), 0) })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let descriptor = unsafe { OwnedFd::from_raw_fd(descriptor as i32) };
        let mut exit = libc::pollfd { fd: descriptor.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let millis = patience.as_millis().try_into().unwrap_or(i32::MAX);
        // SAFETY: the pointer is to one valid `pollfd`.
        Ok(checked(unsafe { libc::poll(&raw mut exit, 1, millis) }.into())? > 0)
    }

    /// Signals the process group that the child leads.
    pub fn signal_group(&self, signal: i32) -> io::Result<()> {
        // SAFETY: the call takes no pointer. The child is not reaped, so no other group has its id.
        checked(unsafe { libc::killpg(self.id() as i32, signal) }.into()).map(drop)
    }

    pub fn age(&self) -> Duration {
        self.started.elapsed()
    }

    /// As [`Self::wait`], but calls `look` many times a second meanwhile.
    pub fn watch(self, timeout: Duration, mut look: impl FnMut(&Self)) -> Result<Exit> {
        while self.age() < timeout && !self.exits_within(WATCH_INTERVAL)? {
            look(&self);
        }
        self.wait(timeout)
    }

    /// Waits until `timeout` after the start. Anything but a clean exit is an error.
    pub fn wait(mut self, timeout: Duration) -> Result<Exit> {
        ensure!(self.exits_within(timeout.saturating_sub(self.age()))?, "timed out after {timeout:?}");
        let (status, usage) = self.reap()?;

        let stderr = read_text(&self.stderr)?;
        // The loader carries on without a library that it cannot find.
        if !status.success() || stderr.contains("cannot be preloaded") {
            let said = stderr.trim().lines().take(4);
            bail!(said.fold(status.to_string(), |message, line| message + "; " + line));
        }
        io::stderr().write_all(stderr.as_bytes())?;
        let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1_000);
        Ok(Exit {
            stdout: self.stdout()?,
            peak_mib: usage.ru_maxrss as f64 / 1024.0,
            cpu: duration(usage.ru_utime) + duration(usage.ru_stime),
            faults: usage.ru_minflt + usage.ru_majflt,
        })
    }

    fn reap(&mut self) -> io::Result<(ExitStatus, libc::rusage)> {
        let mut status = 0;
        // SAFETY: `rusage` holds only integers.
        let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
        // SAFETY: both pointers are valid for writing.
        checked(unsafe { libc::wait4(self.id() as i32, &raw mut status, 0, &raw mut usage) }.into())?;
        self.reaped = true;
        Ok((ExitStatus::from_raw(status), usage))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it is reaped, the id may belong to another process.
        if !self.reaped {
            _ = self.signal_group(libc::SIGKILL);
            _ = self.child.kill();
            _ = self.child.wait();
        }
    }
}

fn read_text(file: &NamedTempFile) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(file)?).into_owned())
}

fn checked(returned: i64) -> io::Result<i64> {
    if returned < 0 { Err(io::Error::last_os_error()) } else { Ok(returned) }
}
