//! The thread that writes a file at each interval, and on the user's signal. Without either setting it
//! never starts.

use core::ffi::{c_char, c_int, c_void};
use core::sync::atomic::Ordering::Relaxed as Unordered;
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;

use super::Occasion;
use crate::heap::exempt::exempt_from_hard_limit;
use crate::heap::instance::{START_LOCK, decided};
use crate::heap::profiling;
use crate::heap::upkeep_thread;
use crate::settings::{Settings, Signal};
use crate::system::clock::now;
use crate::system::message::warn;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{futex_wait, futex_wake};
use crate::system::{signal, thread};

/// How soon the thread notices that the anchor has ended.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

/// The thread is needed, and is not running.
static WANTED: AtomicBool = AtomicBool::new(false);
/// The steps at load have run.
static LOADED: AtomicBool = AtomicBool::new(false);
static NEXT_DUE_MS: Relaxed<u64> = Relaxed::new(u64::MAX);
/// One from the signal's arrival until its file is begun. The thread sleeps on it.
static SIGNALLED: AtomicU32 = AtomicU32::new(0);

pub(super) fn prepare(settings: &Settings) {
    let has_work = settings.profile_interval.is_some() || settings.profile_signal.is_some();
    schedule(settings);
    SIGNALLED.store(0, Unordered);
    WANTED.store(has_work && settings.profile.is_some(), Unordered);
}

/// Installs the signal's handler, and starts the thread if libc is ready for one.
pub(super) fn start_listening(settings: &Settings) {
    extern "C" fn on_signal(_: c_int) {
        SIGNALLED.store(1, Unordered);
        futex_wake(&SIGNALLED);
    }
    if let Some(Signal(number)) = settings.profile_signal
        && !signal::listen(number.into(), on_signal)
    {
        warn(format_args!("ignoring RSEQ_ALLOC_PROFILE_SIGNAL; the program handles signal {number} itself"));
    }
    LOADED.store(true, Unordered);
    ensure_writer_after_miss();
}

fn schedule(settings: &Settings) {
    let due = now().saturating_add(settings.profile_interval.unwrap_or(Duration::MAX));
    NEXT_DUE_MS.set(due.as_millis().try_into().unwrap_or(u64::MAX));
}

fn until_due() -> Duration {
    Duration::from_millis(NEXT_DUE_MS.get()).saturating_sub(now())
}

/// As [`ensure_writer`], for a caller that may be running ahead of libc's own constructor.
#[inline(always)]
pub(crate) fn ensure_writer_after_miss() {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    // SAFETY: this only reads the pointer, which that constructor sets.
    if WANTED.load(Unordered) && !unsafe { environ }.is_null() {
        start();
    }
}

/// Starts the thread if it is wanted. Only allocations call this, with no lock held.
#[inline]
pub(crate) fn ensure_writer() {
    if WANTED.load(Unordered) {
        start();
    }
}

#[cold]
fn start() {
    // A fork holds the start-up lock, and its handlers must not start threads.
    if LOADED.load(Unordered)
        && upkeep_thread::may_start_threads()
        && (upkeep_thread::is_anchored() || until_due().is_zero() || SIGNALLED.load(Unordered) != 0)
        && !super::is_writing_here()
        && START_LOCK.try_lock().is_some()
        && WANTED.swap(false, Unordered)
        && !exempt_from_hard_limit(|| profiling::unsampled(|| thread::spawn(run)))
    {
        warn(format_args!("cannot start a thread to write heap profiles at intervals or on a signal"));
    }
}

/// Once the anchor has ended this does too, so as not to keep the process alive. Allocations start
/// it again for each file, if they may.
extern "C" fn run(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc-prof");
    loop {
        let is_due = until_due().is_zero();
        if SIGNALLED.swap(0, Unordered) != 0 || is_due {
            super::write(Occasion::Routine);
        }
        if let Some(started) = decided().filter(|_| is_due) {
            schedule(&started.settings);
        }
        if !upkeep_thread::is_anchored() {
            WANTED.store(true, Unordered);
            return core::ptr::null_mut();
        }
        futex_wait(&SIGNALLED, 0, Some(until_due().min(LONGEST_SLEEP)));
    }
}
