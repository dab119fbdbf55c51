//! Other stacks, for work that is asked of a thread whose own may be small.
//!
//! Signals wait meanwhile: the kernel would take a thread that left its signal stack to be done with it,
//! and overwrite the frames there.

use core::cell::UnsafeCell;
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicBool, Ordering};

use crate::system::arch::{call_on_stack, stack_pointer};
use crate::system::memory::{Linux, Os, SMALLEST_PAGE};
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{keeping_errno, syscall};

const STACK_BYTES: usize = 8 << 20;
const SPARE_BYTES: usize = 256 << 10;
const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

/// Runs `work` with the stack pointer at `top`. A panic in it aborts.
///
/// # Safety
/// As for [`call_on_stack`].
unsafe fn run_at(top: usize, mut work: &mut dyn FnMut()) {
    /// # Safety
    /// `work` points at a `&mut dyn FnMut()`.
    unsafe extern "C" fn run(work: *mut c_void) {
        // SAFETY: as the caller promises.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() }
    }
    /// A sandbox may answer system calls in a handler of this signal. Blocked, it would kill.
    const ALL_BUT_SIGSYS: u64 = !(1 << (libc::SIGSYS - 1));
    let before = change_signal_mask(libc::SIG_BLOCK, ALL_BUT_SIGSYS);
    // SAFETY: as the caller promises.
    unsafe { call_on_stack((&raw mut work).cast(), run, top) };
    before.and_then(|mask| change_signal_mask(libc::SIG_SETMASK, mask));
}

/// Gives the mask as it was.
fn change_signal_mask(how: c_int, mask: u64) -> Option<u64> {
    let mut before = 0;
    let arguments = [how as usize, &raw const mask as usize, &raw mut before as usize, 8];
    // SAFETY: the kernel reads one mask and writes the other.
    unsafe { syscall(libc::SYS_rt_sigprocmask, arguments) }.ok().map(|_| before)
}

/// Runs `work` on a new stack, or gives false if the kernel refuses one. Cancellation waits, and `errno`
/// is kept, since the caller may be inside `malloc`.
pub fn on_large_stack(work: &mut dyn FnMut()) -> bool {
    let Some(stack) = Linux.map_metadata(STACK_BYTES, SMALLEST_PAGE) else { return false };
    let mut cancellation = 0;
    // SAFETY: the stack is new, and is not used once `run_at` has returned. libc writes one integer.
    keeping_errno(|| unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &raw mut cancellation);
        run_at(stack + STACK_BYTES, work);
        Linux.unmap(stack, STACK_BYTES);
        pthread_setcancelstate(cancellation, &raw mut cancellation);
    });
    true
}

/// A stack that needs no mapping, so it is there when memory has run out.
#[repr(C, align(16))]
struct Spare(UnsafeCell<[u8; SPARE_BYTES]>);

// SAFETY: only the thread that has set `SPARE_IS_TAKEN` uses it.
unsafe impl Sync for Spare {}

static SPARE: Spare = Spare(UnsafeCell::new([0; SPARE_BYTES]));
/// Never waited for. It stays set in the child of a `fork` that caught another thread there.
static SPARE_IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// How far from the top of the process's first stack start-up may begin, and stay on that stack.
const NEAR_BYTES: usize = 64 << 10;
/// That top while it does, and otherwise zero.
static TOP_DURING_START_UP: Relaxed<usize> = Relaxed::new(0);

/// Runs one of an allocation's rare steps that needs some KiB of stack: reading a file, starting a thread
/// or printing figures. It runs in place only if no other stack can be had.
pub fn on_spare_stack<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn run(work: &mut dyn FnMut()) {
        let bottom = SPARE.0.get().addr();
        let is_starting = TOP_DURING_START_UP.get().wrapping_sub(stack_pointer()) < 2 * NEAR_BYTES;
        if is_starting || (bottom..bottom + SPARE_BYTES).contains(&stack_pointer()) {
            work();
        } else if !SPARE_IS_TAKEN.swap(true, Ordering::Acquire) {
            // SAFETY: this thread has taken the stack.
            unsafe { run_at(bottom + SPARE_BYTES, work) };
            SPARE_IS_TAKEN.store(false, Ordering::Release);
        } else if !on_large_stack(work) {
            work();
        }
    }
    let (mut work, mut result) = (Some(work), None);
    run(&mut || result = work.take().map(|work| work()));
    // SAFETY: `run` has called the closure exactly once.
    unsafe { result.unwrap_unchecked() }
}

/// As [`on_spare_stack`], for start-up. That nearly always runs near the top of the stack that the process
/// began with, and then stays there, with all that it calls. A short program so saves the switch.
#[cold]
#[inline(never)]
pub fn for_start_up<T>(work: impl FnOnce() -> T) -> T {
    /// Its frame is no part of the caller's.
    #[inline(never)]
    fn apart<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    // SAFETY: always callable. The kernel puts these bytes at the top of that stack.
    let top = keeping_errno(|| unsafe { libc::getauxval(libc::AT_RANDOM) }) as usize;
    if top.wrapping_sub(stack_pointer()) >= NEAR_BYTES {
        return on_spare_stack(work);
    }
    TOP_DURING_START_UP.set(top);
    let result = apart(work);
    TOP_DURING_START_UP.set(0);
    result
}
