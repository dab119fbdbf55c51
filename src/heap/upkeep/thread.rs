//! The life of the thread that runs upkeep.
//!
//! An allocation starts it once the heap is large; a free never does, since glibc frees with its
//! thread lock held. By default it is never a process's second thread, because a program with one may
//! count on that: to enter a namespace, to drop privileges, or to confine itself.
//!
//! With nothing to do it sleeps until the next miss. It ends instead if the heap is small again, or the
//! program's other threads have ended. It also ends once the *anchor*, the thread that loaded the
//! allocator, has exited, so it never keeps a process alive.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{Relaxed as Unordered, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;

use super::tuning::{BYTES_BEFORE_RETRY, LARGE_HEAP, LONGEST_WAIT_AT_EXIT, SMALL_HEAP, TICK, TICKS_TO_REST};
use crate::back::keeper::Urgency;
use crate::heap::instance::{HEAP, MIDDLE, PAGE_HEAP, START_LOCK, decided};
use crate::heap::threads;
use crate::settings::Upkeep;
use crate::system::clock::{now, roughly_now};
use crate::system::local::local;
use crate::system::lock::Lock;
use crate::system::own_status::thread_count;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{futex_wait, futex_wake};
use crate::system::thread::{self, ExitHook, ThreadId};

/// There is no thread, and the next allocation that finds the heap large may start one.
const ABSENT: u32 = 0;
/// It has seen a miss since its last tick. Misses have nothing to do.
const AWAKE: u32 = 1;
/// It ticks, and waits to hear of a miss.
const DROWSY: u32 = 2;
/// It sleeps until a miss wakes it.
const ASLEEP: u32 = 3;

/// How often the sleeping thread looks whether the program still has threads of its own.
const BETWEEN_THREAD_COUNTS: Duration = Duration::from_secs(2);

static STATE: AtomicU32 = AtomicU32::new(ABSENT);
/// One once the process is exiting.
static EXITING: AtomicU32 = AtomicU32::new(0);
/// The latest thread. The lock is only ever tried.
static ID: Lock<Option<ThreadId>> = Lock::new(None);
/// Bytes to be allocated before the next try at starting, so that a child on its way to `exec`
/// stays single-threaded, and a refusal is not met again at every miss.
static BYTES_BEFORE_START: Relaxed<usize> = Relaxed::new(0);
/// The second in which a start was last considered in vain, since that opens files.
static CONSIDERED_AT: Relaxed<u64> = Relaxed::new(u64::MAX);
static ANCHORED: AtomicBool = AtomicBool::new(false);
static MAIN_HAS_ENDED: AtomicBool = AtomicBool::new(false);
static ANCHOR_EXIT: ExitHook = ExitHook::new();

/// Makes the calling thread the anchor. libc may allocate here.
pub(crate) fn anchor_here(first: bool) {
    extern "C" fn lose_anchor(_: *mut c_void) {
        MAIN_HAS_ENDED.fetch_or(ThreadId::current().is_main(), SeqCst);
        ANCHORED.store(false, SeqCst);
        rouse();
    }
    if first {
        ANCHOR_EXIT.create(lose_anchor);
    }
    MAIN_HAS_ENDED.store(false, SeqCst);
    ANCHORED.store(ANCHOR_EXIT.arm(), SeqCst);
}

/// In a forked child, where the thread is gone.
pub(crate) fn forget_after_fork() {
    STATE.store(ABSENT, Unordered);
    BYTES_BEFORE_START.set(LARGE_HEAP.bytes());
    CONSIDERED_AT.set(u64::MAX);
    PAGE_HEAP.set_timed(false);
}

/// Ends the thread, so that a leak checker finds none of libc's memory for it.
pub(crate) fn stop_at_exit() {
    // The child of `vfork` shares this memory, and its parent goes on.
    if local().seat.is_lent() {
        return;
    }
    EXITING.store(1, SeqCst);
    if !is_running() {
        return;
    }
    futex_wake(&EXITING);
    rouse();
    let (never, deadline) = (AtomicU32::new(0), now() + LONGEST_WAIT_AT_EXIT);
    let has_ended = || ID.try_lock().and_then(|id| *id).is_some_and(ThreadId::is_unknown);
    while (is_running() || !has_ended()) && now() < deadline {
        futex_wait(&never, 0, Some(Duration::from_micros(50)));
    }
}

/// Whether the anchor is still there, so that a thread of ours cannot be the last.
#[cfg(feature = "profiling")]
pub(crate) fn is_anchored() -> bool {
    ANCHORED.load(SeqCst)
}

/// Once `main` has called `pthread_exit`, libc has the last thread to end call `exit`. One that an
/// exit handler's allocation started would call it again, and cut that handler short. One that the
/// child of `vfork` started would be killed when that child calls `exec`. A listener on a release may be
/// allocating inside a `free`, which glibc calls with its own thread lock held.
pub(crate) fn may_start_threads() -> bool {
    !(MAIN_HAS_ENDED.load(SeqCst) || is_exiting() || local().seat.is_lent() || local().is_in_libc.get())
}

fn is_exiting() -> bool {
    EXITING.load(SeqCst) != 0
}

pub fn is_running() -> bool {
    STATE.load(Unordered) != ABSENT
}

/// Notes an allocation that missed. False if there is no thread to run upkeep.
#[inline(always)]
pub(crate) fn note_allocation(bytes: usize) -> bool {
    note_free() || ((PAGE_HEAP.backed() >= LARGE_HEAP || HEAP.upkeep.limits.is_watched()) && start(bytes))
}

/// Notes a free that missed. False if there is no thread to run upkeep.
#[inline(always)]
pub(crate) fn note_free() -> bool {
    let state = STATE.load(Unordered);
    if state > AWAKE {
        rouse();
    }
    state != ABSENT
}

#[cold]
fn rouse() {
    if STATE.fetch_update(SeqCst, SeqCst, |state| (state > AWAKE).then_some(AWAKE)) == Ok(ASLEEP) {
        futex_wake(&STATE);
    }
}

/// Whether the thread is wanted in a process that has `ours` threads of the allocator's.
fn is_wanted(ours: usize) -> bool {
    match decided().map(|started| started.settings.upkeep) {
        Some(Upkeep::On) => true,
        Some(Upkeep::Auto) => thread_count().map_or(threads::bound() > 1 + ours, |count| count > 1 + ours),
        _ => false,
    }
}

#[inline(never)]
fn start(bytes: usize) -> bool {
    let Some(settings) = decided().map(|started| &started.settings) else { return false };
    if let Some(rest) = BYTES_BEFORE_START.get().checked_sub(bytes + 1) {
        BYTES_BEFORE_START.set(rest);
        return false;
    }
    if local().seat.is_lent() || (settings.upkeep != Upkeep::On && !threads::may_be_several()) {
        return false;
    }
    // A fork holds this lock, and its handlers must not start threads.
    let second = roughly_now().as_secs();
    if CONSIDERED_AT.get() == second || START_LOCK.try_lock().is_none() {
        return false;
    }
    if !(may_start_threads() && is_wanted(0)) {
        CONSIDERED_AT.set(second);
    } else if STATE.compare_exchange(ABSENT, AWAKE, SeqCst, SeqCst).is_err() {
        return true;
    } else if !thread::spawn(run) {
        BYTES_BEFORE_START.set(BYTES_BEFORE_RETRY);
        STATE.store(ABSENT, SeqCst);
    }
    // The process may have been moved to another group since it started.
    HEAP.upkeep.limits.follow_group(&PAGE_HEAP);
    is_running()
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc");
    if let Some(mut id) = ID.try_lock() {
        *id = Some(ThreadId::current());
    }
    loop {
        PAGE_HEAP.set_timed(true);
        if STATE.load(SeqCst) == AWAKE {
            tick_until_idle();
        }
        if is_exiting() {
            STATE.store(ABSENT, SeqCst);
            return core::ptr::null_mut();
        } else if PAGE_HEAP.backed() < SMALL_HEAP || !ANCHORED.load(SeqCst) || !is_wanted(1) {
            PAGE_HEAP.set_timed(false);
            if STATE.compare_exchange(DROWSY, ABSENT, SeqCst, SeqCst).is_ok() {
                return core::ptr::null_mut();
            }
        } else if STATE.compare_exchange(DROWSY, ASLEEP, SeqCst, SeqCst).is_ok() {
            // An anchor or a process that exits from here on finds the state above `AWAKE`, and
            // changes it. Every cache is suspended, so any use of the heap does too.
            sleep_while_wanted();
        }
    }
}

/// A thread that ends need never have allocated, so only the kernel can tell that the last one has.
fn sleep_while_wanted() {
    let needs_others = decided().is_some_and(|started| started.settings.upkeep == Upkeep::Auto);
    while STATE.load(SeqCst) == ASLEEP {
        futex_wait(&STATE, ASLEEP, needs_others.then_some(BETWEEN_THREAD_COUNTS));
        if STATE.load(SeqCst) == ASLEEP && !is_wanted(1) {
            _ = STATE.compare_exchange(ASLEEP, DROWSY, SeqCst, SeqCst);
        }
    }
}

/// Returns with the state drowsy, unless a miss has come since or the process is exiting.
fn tick_until_idle() {
    let mut idle_ticks = 0;
    while idle_ticks < TICKS_TO_REST {
        futex_wait(&EXITING, 0, Some(TICK));
        let missed = STATE.swap(DROWSY, SeqCst) == AWAKE;
        if is_exiting() {
            return;
        }
        let progress = HEAP.upkeep.run();
        if !missed && !ANCHORED.load(SeqCst) {
            // This may be the last thread. It does at once what the next ticks would have done.
            HEAP.tiers().empty_all();
            PAGE_HEAP.release(Urgency::Routine);
            return;
        }
        let busy = missed
            || progress.moved_bytes + progress.released_bytes > 0
            || PAGE_HEAP.keeps_pages()
            || HEAP.upkeep.limits.is_watched()
            || MIDDLE.keeps_hollows();
        idle_ticks = if busy { 0 } else { idle_ticks + 1 };
    }
}
