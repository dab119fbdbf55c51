//! Inaccessible memory, and hearing of the faults in it.

use core::cell::UnsafeCell;
use core::ffi::c_int;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering};

use super::syscall::{keeping_errno, syscall};
use crate::system::arch::{Registers, frames};

/// Makes pages readable and writable, or neither. False leaves them as they were.
///
/// # Safety
/// The caller mapped the pages, and no correct code uses those that it forbids.
pub unsafe fn set_accessible(pages: Range<usize>, accessible: bool) -> bool {
    let access = if accessible { libc::PROT_READ | libc::PROT_WRITE } else { libc::PROT_NONE };
    // SAFETY: as the caller promises.
    unsafe { syscall(libc::SYS_mprotect, [pages.start, pages.len(), access as usize]) }.is_ok()
}

/// A bad access, as the kernel describes it.
pub struct Fault<'a> {
    pub address: usize,
    context: &'a libc::ucontext_t,
}

impl Fault<'_> {
    pub fn registers(&self) -> Registers {
        frames::registers_in(self.context)
    }

    pub fn is_write(&self) -> bool {
        frames::was_writing(self.context)
    }
}

type Inspector = fn(&Fault<'_>);

/// Who hears of a fault first, and who after.
struct Listeners(UnsafeCell<Option<(Inspector, libc::sigaction)>>);

// SAFETY: it is written once, before the handler that reads it is installed.
unsafe impl Sync for Listeners {}

static LISTENERS: Listeners = Listeners(UnsafeCell::new(None));
static INSTALLED: AtomicBool = AtomicBool::new(false);

/// Shows every segmentation fault to `inspect`. If that returns, the fault goes where it went
/// before. Only the first call counts.
pub fn intercept(inspect: Inspector) {
    if INSTALLED.swap(true, Ordering::Relaxed) {
        return;
    }
    // SAFETY: only one thread gets here, and zeroes are a valid action for libc to fill.
    keeping_errno(|| unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        libc::sigaction(libc::SIGSEGV, core::ptr::null(), &raw mut action);
        *LISTENERS.0.get() = Some((inspect, action));
        // The mask and flags stay, so that the earlier handler runs as it asked to.
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags |= libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGSEGV, &raw const action, core::ptr::null_mut());
    });
}

type Handler = unsafe extern "C" fn(c_int, &libc::siginfo_t, &libc::ucontext_t);

/// # Safety
/// Only the kernel calls this, or a later handler that passes its arguments on.
unsafe extern "C" fn handle(signal: c_int, info: &libc::siginfo_t, context: &libc::ucontext_t) {
    // SAFETY: the listeners were written before this was installed. The earlier action is a handler
    // unless it is one of the two constants, and one that takes fewer arguments ignores the rest.
    unsafe {
        let Some((inspect, earlier)) = &*LISTENERS.0.get() else { return };
        let from_access = info.si_code > 0;
        if from_access {
            inspect(&Fault { address: info.si_addr().addr(), context });
        }
        match earlier.sa_sigaction {
            libc::SIG_IGN if !from_access => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                // An access faults again on return. Any other signal must be sent again.
                libc::sigaction(signal, earlier, core::ptr::null_mut());
                if !from_access || info.si_code == libc::SI_KERNEL {
                    libc::raise(signal);
                }
            }
            handler => core::mem::transmute::<usize, Handler>(handler)(signal, info, context),
        }
    }
}
