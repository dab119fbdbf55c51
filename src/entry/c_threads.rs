//! A wrapper of `pthread_create`, by which an account passes to the threads that are started inside it.

use core::ffi::{c_int, c_void};
use core::mem::transmute;

use super::c_fork::next_definition;
use crate::heap::accounts::threads::new_threads::{account_to_pass, adopt};
use crate::heap::accounts::{Handle, bookkeeping};
use crate::system::late_symbols::LateSymbol;

/// `pthread_exit` and cancellation unwind through it.
type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
type Create = unsafe extern "C" fn(*mut libc::pthread_t, *const c_void, Routine, *mut c_void) -> c_int;

static NEXT_CREATE: LateSymbol = LateSymbol::found_by(|| next_definition("pthread_create"));

/// A search takes the loader's lock, which `fork` can leave held.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn look_up() {
        NEXT_CREATE.address();
    }
    look_up
};

struct Start {
    account: Handle,
    routine: Routine,
    argument: *mut c_void,
}

/// Its frame has nothing to drop while the routine runs, as a forced unwind requires.
///
/// # Safety
/// The caller gives up `start`, which is a boxed [`Start`].
unsafe extern "C-unwind" fn run_in_account(start: *mut c_void) -> *mut c_void {
    let (routine, argument) = {
        // SAFETY: as the caller promises.
        let Start { account, routine, argument } = *unsafe { Box::from_raw(start.cast()) };
        adopt(account);
        (routine, argument)
    };
    // SAFETY: the program gave both to `pthread_create`.
    unsafe { routine(argument) }
}

/// # Safety
/// As for glibc's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut libc::pthread_t,
    attributes: *const c_void,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: that is the function's signature, and the arguments are the caller's. A block with the layout
    // of `Start` is a box, and only one of the two threads takes it.
    unsafe {
        let create = transmute::<usize, Create>(NEXT_CREATE.address());
        let Some(account) = account_to_pass() else { return create(thread, attributes, routine, argument) };
        let start = bookkeeping(|| std::alloc::alloc(core::alloc::Layout::new::<Start>())).cast::<Start>();
        if start.is_null() {
            return libc::EAGAIN;
        }
        start.write(Start { account, routine, argument });
        let error = create(thread, attributes, run_in_account, start.cast());
        if error != 0 {
            drop(Box::from_raw(start));
        }
        error
    }
}
