//! The life of the thread that runs upkeep.
//!
//! An allocation starts it once the heap is large; a free never does, since glibc frees with its
//! thread lock held. With nothing to do it sleeps until the next miss, or ends if the heap is small
//! again. It also ends rather than sleep once the *anchor*, the thread that loaded the allocator,
//! has exited, so it never keeps a process alive.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{Relaxed as Unordered, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

use crate::back::release::Urgency;
use crate::front::Keep;
use crate::heap::control;
use crate::heap::instance::PAGE_HEAP;
use crate::heap::instance::START_LOCK;
use crate::heap::upkeep::{self, TICK};
use crate::metadata::pages::Pages;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{futex_wait, futex_wake};
use crate::system::thread::{self, ExitHook, ThreadId};

/// There is no thread, and the next allocation that finds the heap large starts one.
const ABSENT: u32 = 0;
/// It has seen a miss since its last tick. Misses have nothing to do.
const AWAKE: u32 = 1;
/// It ticks, and waits to hear of a miss.
const DROWSY: u32 = 2;
/// It sleeps until a miss wakes it.
const ASLEEP: u32 = 3;

const LARGE_HEAP: Pages = Pages::within(16 << 20);
const SMALL_HEAP: Pages = Pages::within(8 << 20);
/// Ticks without a miss or any progress before it rests: long enough for two drains and a release.
const TICKS_TO_REST: u32 = 10;

static STATE: AtomicU32 = AtomicU32::new(ABSENT);
static ALLOWED: Relaxed<bool> = Relaxed::new(true);
/// Bytes to be allocated before the next try at starting, so that a child on its way to `exec`
/// stays single-threaded, and a refusal is not met again at every miss.
static PATIENCE: Relaxed<usize> = Relaxed::new(0);
static ANCHORED: AtomicBool = AtomicBool::new(false);
static MAIN_HAS_ENDED: AtomicBool = AtomicBool::new(false);
static ANCHOR_EXIT: ExitHook = ExitHook::new();

pub(crate) fn prepare(allowed: bool) {
    ALLOWED.set(allowed);
}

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
    PATIENCE.set(LARGE_HEAP.bytes());
    PAGE_HEAP.set_release_on_free(true);
}

/// Whether the anchor is still there, so that a thread of ours cannot be the last.
#[cfg(feature = "profiling")]
pub(crate) fn is_anchored() -> bool {
    ANCHORED.load(SeqCst)
}

/// Once `main` has called `pthread_exit`, libc has the last thread to end call `exit`. One that an
/// exit handler's allocation started would call it again, and cut that handler short.
pub(crate) fn may_start_threads() -> bool {
    !MAIN_HAS_ENDED.load(SeqCst)
}

pub fn is_running() -> bool {
    STATE.load(Unordered) != ABSENT
}

/// Called at the end of every allocation that missed, with no lock held.
#[inline(always)]
pub(crate) fn note_allocation(bytes: usize) {
    control::relieve_pressure();
    match STATE.load(Unordered) {
        AWAKE => {}
        ABSENT if PAGE_HEAP.backed() < LARGE_HEAP => {}
        ABSENT => start(bytes),
        _ => rouse(),
    }
}

/// Called at the end of every free that missed.
#[inline(always)]
pub(crate) fn note_free() {
    if STATE.load(Unordered) > AWAKE {
        rouse();
    }
}

#[cold]
fn rouse() {
    if STATE.fetch_update(SeqCst, SeqCst, |state| (state > AWAKE).then_some(AWAKE)) == Ok(ASLEEP) {
        futex_wake(&STATE);
    }
}

#[cold]
fn start(bytes: usize) {
    /// With the thread turned off, the control group's limit is read once, and this stands for that.
    const NEVER: usize = usize::MAX;
    let patience = PATIENCE.get();
    if patience > bytes {
        if patience != NEVER {
            PATIENCE.set(patience - bytes);
        }
        return;
    }
    // A fork holds this lock, and its handlers must not start threads.
    if START_LOCK.try_lock().is_none() {
        return;
    }
    if !(ALLOWED.get() && may_start_threads()) {
        PATIENCE.set(NEVER);
        return control::follow_cgroup();
    }
    if STATE.compare_exchange(ABSENT, AWAKE, SeqCst, SeqCst).is_ok() {
        PATIENCE.set(0);
        if !thread::spawn(run) {
            PATIENCE.set(16 * LARGE_HEAP.bytes());
            STATE.store(ABSENT, SeqCst);
            control::follow_cgroup();
        }
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc");
    control::follow_cgroup();
    loop {
        PAGE_HEAP.set_release_on_free(false);
        tick_until_idle();
        if PAGE_HEAP.backed() < SMALL_HEAP || !ANCHORED.load(SeqCst) {
            PAGE_HEAP.set_release_on_free(true);
            if STATE.compare_exchange(DROWSY, ABSENT, SeqCst, SeqCst).is_ok() {
                return core::ptr::null_mut();
            }
        } else if STATE.compare_exchange(DROWSY, ASLEEP, SeqCst, SeqCst).is_ok() {
            // An anchor that exits from here on finds the state above `AWAKE`, and changes it.
            while STATE.load(SeqCst) == ASLEEP {
                futex_wait(&STATE, ASLEEP, None);
            }
        }
    }
}

/// Returns with the state drowsy, unless a miss has come since.
fn tick_until_idle() {
    let (never, mut idle_ticks) = (AtomicU32::new(0), 0);
    while idle_ticks < TICKS_TO_REST {
        futex_wait(&never, 0, Some(TICK));
        let missed = STATE.swap(DROWSY, SeqCst) == AWAKE;
        let progress = upkeep::run();
        if !missed && !ANCHORED.load(SeqCst) {
            // This may be the last thread. It does at once what the next ticks would have done.
            control::drain_caches(Keep::Nothing);
            PAGE_HEAP.release(Pages::MAX, Urgency::Routine);
            return;
        }
        let busy = missed || progress.drained_bytes + progress.released_bytes > 0;
        idle_ticks = if busy { 0 } else { idle_ticks + 1 };
    }
}
