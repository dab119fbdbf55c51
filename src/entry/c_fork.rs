//! Wrappers of the two functions in which glibc allocates under a lock that `fork` takes after the
//! handlers have run. Each passes the call on, at a time when no `fork` holds the heap's locks.

use core::ffi::{c_char, c_int, c_void};
use core::mem::transmute;

use crate::heap::process::fork::{apart_from_forks, register_handlers};
use crate::system::exports::find_in_objects;
use crate::system::late_symbols::LateSymbol;
use crate::system::message::fatal;
use crate::system::process::glibc_minor_version;

static NEXT_REGISTER_ATFORK: LateSymbol = LateSymbol::found_by(|| next_definition("__register_atfork"));
static NEXT_POPEN: LateSymbol = LateSymbol::found_by(|| next_definition("popen"));

/// A search takes the loader's lock, which `fork` can leave held.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn look_up() {
        NEXT_POPEN.address();
    }
    look_up
};

/// The definition that the loader would take after ours. If this library was loaded after libc,
/// there is none, and the first one serves.
pub(super) fn next_definition(name: &str) -> usize {
    let (mut passed_own, mut first) = (false, None);
    let next = find_in_objects(|object| {
        passed_own |= object.is_own();
        let address = object.address_of(name).filter(|_| !object.is_own())?;
        first.get_or_insert(address);
        passed_own.then_some(address)
    });
    next.or(first).unwrap_or_else(|| fatal(format_args!("libc has no function called {name}")))
}

type Handler = Option<unsafe extern "C" fn()>;

/// What `pthread_atfork` calls. It also sees to it that the allocator's handlers are the first,
/// whichever library's constructor the loader runs first.
///
/// # Safety
/// As for glibc's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    library: *mut c_void,
) -> c_int {
    type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;
    register_handlers();
    // SAFETY: that is the function's signature, and the arguments are the caller's.
    unsafe {
        let register = transmute::<usize, Register>(NEXT_REGISTER_ATFORK.address());
        apart_from_forks(|| register(prepare, parent, child, library))
    }
}

/// # Safety
/// As for glibc's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE {
    type Open = unsafe extern "C" fn(*const c_char, *const c_char) -> *mut libc::FILE;
    // SAFETY: that is the function's signature, and the arguments are the caller's.
    let open = || unsafe { transmute::<usize, Open>(NEXT_POPEN.address())(command, mode) };
    // Before glibc 2.29 it is itself a `fork`, and allocates under no lock.
    if glibc_minor_version() < Some(29) { open() } else { apart_from_forks(open) }
}
