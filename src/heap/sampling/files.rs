//! The files that `RSEQ_ALLOC_PROFILE` asks for: one at exit and, from a thread, one per interval.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use core::time::Duration;

use crate::heap::instance::{START_LOCK, has_started};
use crate::heap::sampling;
use crate::heap::sampling::profiler;
use crate::heap::start::started;
use crate::heap::upkeep::thread as upkeep_thread;
use crate::report;
use crate::settings::Settings;
use crate::system::message::warn;
use crate::system::relaxed::Relaxed;
use crate::system::stack::on_large_stack;
use crate::system::syscall::{futex_wait, futex_wake, now};
use crate::system::thread;

/// How soon the thread notices that the anchor has ended.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

const IDLE: u32 = 0;
const WRITING: u32 = 1;
/// This process writes no more files.
const CLOSED: u32 = 2;

/// Not a lock that `fork` takes, since its holder allocates: a child starts afresh.
static STATE: AtomicU32 = AtomicU32::new(CLOSED);
static WRITER_WANTED: AtomicBool = AtomicBool::new(false);
static NEXT_DUE_MS: Relaxed<u64> = Relaxed::new(0);
static FILES_WRITTEN: AtomicU64 = AtomicU64::new(0);
static WARNED: AtomicBool = AtomicBool::new(false);

pub(crate) fn prepare(settings: &Settings) {
    let wanted = settings.profile.is_some();
    STATE.store(if wanted { IDLE } else { CLOSED }, Unordered);
    FILES_WRITTEN.store(0, Unordered);
    if let Some(interval) = settings.profile_interval.filter(|_| wanted) {
        schedule(interval);
        WRITER_WANTED.store(true, Unordered);
    }
}

fn schedule(interval: Duration) {
    NEXT_DUE_MS.set(now().saturating_add(interval).as_millis().try_into().unwrap_or(u64::MAX));
}

fn until_due() -> Duration {
    Duration::from_millis(NEXT_DUE_MS.get()).saturating_sub(now())
}

/// A child writes files only if their names will differ from its parent's.
pub(crate) fn resume_after_fork() {
    if has_started()
        && let settings @ Settings { profile: Some(path), .. } = &started().settings
    {
        if path.as_str().split("%%").any(|part| part.contains("%p")) {
            prepare(settings);
        } else {
            STATE.store(CLOSED, Unordered);
            WRITER_WANTED.store(false, Unordered);
        }
    }
}

/// Starts the thread if it is wanted. Only allocations call this, with no lock held.
#[inline]
pub(crate) fn ensure_writer() {
    // A fork holds the start-up lock, and its handlers must not start threads.
    if WRITER_WANTED.load(Unordered)
        && upkeep_thread::may_start_threads()
        && (upkeep_thread::is_anchored() || until_due().is_zero())
        && START_LOCK.try_lock().is_some()
        && WRITER_WANTED.swap(false, Unordered)
        && !sampling::unsampled(|| thread::spawn(write_at_intervals))
    {
        warn(format_args!("cannot start a thread for RSEQ_ALLOC_PROFILE_INTERVAL; writing only at exit"));
    }
}

/// Once the anchor has ended this does too, so as not to keep the process alive. Allocations start
/// it again for each file, if they may.
extern "C" fn write_at_intervals(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc-prof");
    let never = AtomicU32::new(0);
    while let Some(interval) = started().settings.profile_interval {
        if until_due().is_zero() {
            if STATE.compare_exchange(IDLE, WRITING, Acquire, Unordered).is_ok() {
                write_file();
                STATE.store(IDLE, Release);
                futex_wake(&STATE);
            }
            schedule(interval);
        }
        if !upkeep_thread::is_anchored() {
            break;
        }
        futex_wait(&never, 0, Some(until_due().min(LONGEST_SLEEP)));
    }
    WRITER_WANTED.store(true, Unordered);
    core::ptr::null_mut()
}

/// Waits for a file that is being written, so that none is left half made, and writes the last.
pub(crate) fn write_at_exit() {
    loop {
        match STATE.compare_exchange(IDLE, CLOSED, Acquire, Unordered) {
            // Any thread may exit, and reading symbols takes more than a small stack has.
            Ok(_) if on_large_stack(&mut write_file) => return,
            Ok(_) => return write_file(),
            Err(WRITING) => futex_wait(&STATE, WRITING, None),
            Err(_) => return,
        }
    }
}

fn write_file() {
    let Some(pattern) = &started().settings.profile else { return };
    sampling::unsampled(|| {
        let path = expand(pattern.as_str(), std::process::id(), FILES_WRITTEN.fetch_add(1, Unordered) + 1);
        let save = || report::file::save(&profiler::snapshot(|totals| totals.live), path.as_ref());
        let result = std::panic::catch_unwind(save).unwrap_or(Err(std::io::ErrorKind::Other.into()));
        if let Err(error) = result
            && !WARNED.swap(true, Unordered)
        {
            warn(format_args!("cannot write the heap profile to {}: {error}", path.escape_debug()));
        }
    });
}

/// Fills in `%p`, `%n` and `%%`.
fn expand(pattern: &str, process: u32, number: u64) -> String {
    let fill = |part: &str| part.replace("%p", &process.to_string()).replace("%n", &format!("{number:04}"));
    pattern.split("%%").map(fill).collect::<Vec<_>>().join("%")
}
