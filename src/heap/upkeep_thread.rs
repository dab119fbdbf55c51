//! The life of the thread that runs upkeep.
//!
//! An allocation starts it once the heap is large. A free never does, since glibc frees with its thread
//! lock held. By default it is never a process's second thread, because a program with one thread may count
//! on that: to enter a namespace, to drop privileges, or to confine itself.
//!
//! | it finds | it |
//! |---|---|
//! | no work for ten ticks | sleeps until the next miss, or ends if the heap is small again |
//! | that the program is down to one thread, or has asked it to stop | returns all free memory, and ends |
//! | that the *anchor*, the thread that loaded the allocator, has exited | does the same at its first tick without a miss, so it never keeps a process alive |
//! | that the process is exiting | ends |

use core::ffi::c_void;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering::{Relaxed as Unordered, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;

use super::upkeep::tuning::{LARGE_HEAP, LONGEST_WAIT_AT_EXIT, TICK, TICKS_TO_REST};
use crate::back::keeper::Urgency;
use crate::heap::instance::{HEAP, MIDDLE, PAGE_HEAP, START_LOCK, decided};
use crate::heap::threads;
use crate::settings::Upkeep;
use crate::system::clock::{now, roughly_now};
use crate::system::local::local;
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
/// How many callers need the thread gone. Between ticks the thread sleeps on this.
static STOP_REQUESTS: AtomicU32 = AtomicU32::new(0);
static EXITING: AtomicBool = AtomicBool::new(false);
/// The process that started the latest thread, and that thread's id once it has run. Zero for none.
static PROCESS_ID: Relaxed<usize> = Relaxed::new(0);
static THREAD_ID: Relaxed<usize> = Relaxed::new(0);
/// The bytes that a forked child allocates before it may start one, so that it reaches `exec` with one thread.
static BYTES_BEFORE_START: Relaxed<usize> = Relaxed::new(0);
/// The latest second in which a start was unwanted or refused. A try opens files, so there is one a second.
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
    STOP_REQUESTS.store(is_exiting().into(), Unordered);
    PROCESS_ID.set(0);
    BYTES_BEFORE_START.set(LARGE_HEAP.bytes());
    CONSIDERED_AT.set(u64::MAX);
    PAGE_HEAP.set_timed(false);
}

/// Ends the thread, so that a leak checker finds none of libc's memory for it.
pub(crate) fn stop_at_exit() {
    // The child of `vfork` shares this memory, and its parent goes on.
    if local().seat.is_shared() {
        return;
    }
    EXITING.store(true, SeqCst);
    STOP_REQUESTS.fetch_add(1, SeqCst);
    if is_running() && is_in_this_process() {
        wait_until_gone(LONGEST_WAIT_AT_EXIT);
    }
}

/// Ends the thread, and runs `call` before another can start. `None` if this process has never had one.
#[cfg(feature = "malloc")]
pub(crate) fn while_stopped<T>(call: impl FnOnce() -> T) -> Option<T> {
    /// The thread may have many gigabytes to return first.
    const LONGEST_WAIT: Duration = Duration::from_secs(10);
    if local().seat.is_shared() || !is_in_this_process() {
        return None;
    }
    STOP_REQUESTS.fetch_add(1, SeqCst);
    wait_until_gone(LONGEST_WAIT);
    let result = call();
    STOP_REQUESTS.fetch_sub(1, SeqCst);
    Some(result)
}

/// False in a child that was forked without the handlers, where the state is its parent's.
fn is_in_this_process() -> bool {
    PROCESS_ID.get() != 0 && PROCESS_ID.get() == thread::process_id()
}

/// Wakes the thread to a request to stop, and waits until the kernel no longer counts it.
fn wait_until_gone(time_limit: Duration) {
    futex_wake(&STOP_REQUESTS);
    rouse();
    let wait_while = |time_limit, condition: fn() -> bool| {
        let (never, deadline) = (AtomicU32::new(0), now() + time_limit);
        while condition() && now() < deadline {
            futex_wait(&never, 0, Some(Duration::from_micros(50)));
        }
    };
    wait_while(time_limit, is_running);
    // Only briefly, since the thread may have ended long ago, and its id be another's.
    wait_while(LONGEST_WAIT_AT_EXIT, || THREAD_ID.get() != 0 && thread::is_visible(THREAD_ID.get()));
}

/// Whether the anchor is still there, so that a thread of ours cannot be the last.
#[cfg(feature = "profiling")]
pub(crate) fn is_anchored() -> bool {
    ANCHORED.load(SeqCst)
}

/// False at these times:
///
/// - `main` has called `pthread_exit`, or the process is exiting. libc has the last thread to end call `exit`,
///   so a thread that an exit handler started would call it again, and cut that handler short.
/// - The caller may be a child of `vfork`, whose threads are killed when it calls `exec`.
/// - The caller is a hook on `madvise` or `munmap`. It may be inside a `free`, which glibc calls with its own
///   thread lock held.
pub(crate) fn may_start_threads() -> bool {
    !(MAIN_HAS_ENDED.load(SeqCst) || is_exiting() || local().seat.is_shared() || local().is_in_libc.get())
}

fn is_exiting() -> bool {
    EXITING.load(SeqCst)
}

fn is_asked_to_stop() -> bool {
    STOP_REQUESTS.load(SeqCst) != 0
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

/// Makes the thread tick again, if it is there.
#[cold]
pub(crate) fn rouse() {
    if STATE.fetch_update(SeqCst, SeqCst, |state| (state > AWAKE).then_some(AWAKE)) == Ok(ASLEEP) {
        futex_wake(&STATE);
    }
}

/// Whether the thread is wanted in a process that has `ours` threads of the allocator's.
fn is_wanted(ours: usize) -> bool {
    match decided().map(|started| started.settings.upkeep) {
        Some(Upkeep::On) => true,
        Some(Upkeep::Auto) => thread_count().map_or(threads::bound() > 1, |count| count > 1 + ours),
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
    if local().seat.is_shared() || (settings.upkeep != Upkeep::On && !threads::may_be_several()) {
        return false;
    }
    // A fork holds this lock, and its handlers must not start threads.
    let second = roughly_now().as_secs();
    if CONSIDERED_AT.get() == second || is_asked_to_stop() || START_LOCK.try_lock().is_none() {
        return false;
    }
    if !(may_start_threads() && is_wanted(0)) {
        CONSIDERED_AT.set(second);
    } else if STATE.compare_exchange(ABSENT, AWAKE, SeqCst, SeqCst).is_err() {
        return true;
    } else {
        PROCESS_ID.set(thread::process_id());
        if !thread::spawn(run) {
            CONSIDERED_AT.set(second);
            STATE.store(ABSENT, SeqCst);
        }
    }
    // The process may have been moved to another group since it started.
    HEAP.upkeep.limits.follow_group(&PAGE_HEAP);
    is_running()
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc");
    THREAD_ID.set(thread::thread_id());
    loop {
        PAGE_HEAP.set_timed(true);
        if tick_until_idle().is_break() {
            break;
        }
        if PAGE_HEAP.backed() < LARGE_HEAP {
            PAGE_HEAP.set_timed(false);
            if STATE.compare_exchange(DROWSY, ABSENT, SeqCst, SeqCst).is_ok() {
                return core::ptr::null_mut();
            }
        } else if STATE.compare_exchange(DROWSY, ASLEEP, SeqCst, SeqCst).is_ok() && sleep().is_break() {
            break;
        }
    }
    if !is_exiting() {
        PAGE_HEAP.set_timed(false);
        return_free_memory();
    }
    STATE.store(ABSENT, SeqCst);
    core::ptr::null_mut()
}

/// Does at once what the next ticks would have done, since the program may never miss again.
fn return_free_memory() {
    HEAP.tiers().empty_all();
    if !PAGE_HEAP.has_reserve() {
        MIDDLE.purge_all();
        PAGE_HEAP.release(Urgency::Routine);
        PAGE_HEAP.trim_metadata();
    }
}

fn must_end() -> bool {
    is_asked_to_stop() || !is_wanted(1)
}

/// Sleeps until it is roused, or must end. Every cache is suspended, so any use of the heap rouses it, and so
/// does the exit of a thread that has used the heap. Only the kernel can tell that another thread has ended.
fn sleep() -> ControlFlow<()> {
    let needs_others = decided().is_some_and(|started| started.settings.upkeep == Upkeep::Auto);
    while STATE.load(SeqCst) == ASLEEP {
        if must_end() || !ANCHORED.load(SeqCst) {
            return ControlFlow::Break(());
        }
        futex_wait(&STATE, ASLEEP, needs_others.then_some(BETWEEN_THREAD_COUNTS));
    }
    ControlFlow::Continue(())
}

/// Breaks if the thread must end. Otherwise it leaves the state drowsy, unless a miss has come since.
fn tick_until_idle() -> ControlFlow<()> {
    let mut idle_ticks = 0;
    while idle_ticks < TICKS_TO_REST {
        futex_wait(&STOP_REQUESTS, 0, Some(TICK));
        let missed = STATE.swap(DROWSY, SeqCst) == AWAKE;
        if must_end() || !(missed || ANCHORED.load(SeqCst)) {
            return ControlFlow::Break(());
        }
        let progress = HEAP.upkeep.run();
        let busy = missed
            || progress.moved_bytes + progress.released_bytes > 0
            || PAGE_HEAP.keeps_pages()
            || HEAP.upkeep.limits.is_watched()
            || MIDDLE.keeps_hollows();
        idle_ticks = if busy { 0 } else { idle_ticks + 1 };
    }
    ControlFlow::Continue(())
}
