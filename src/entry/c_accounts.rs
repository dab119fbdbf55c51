//! Accounts for C, as `include/rseq_alloc.h` declares them. What C takes for a pointer is a [`Handle`], and
//! null is the handle to no account.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::mem::ManuallyDrop;

use crate::heap::accounts::{self, AccountId, Handle, Watch, bookkeeping};
use crate::heap::installed::warn_unless_global;

/// A handle that stays the caller's.
type Borrowed = ManuallyDrop<Handle>;

/// # Safety
/// `name` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_account_new(name: *const c_char) -> Handle {
    // SAFETY: as the caller promises.
    unsafe { rseq_alloc_account_child(Borrowed::new(Handle::NONE), name) }
}

/// Null if the name is not UTF-8, or the kernel has no memory.
///
/// # Safety
/// `name` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_account_child(parent: Borrowed, name: *const c_char) -> Handle {
    warn_unless_global();
    // SAFETY: as the caller promises.
    let name = unsafe { CStr::from_ptr(name) }.to_str().ok();
    name.and_then(|name| parent.open_child(name)).unwrap_or(Handle::NONE)
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_current() -> Handle {
    Handle::to(accounts::current()).unwrap_or(Handle::NONE)
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_free(_account: Handle) {}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_enter(account: Borrowed) -> AccountId {
    accounts::enter(account.id())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_leave(outer: AccountId) {
    accounts::enter(outer);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_set_passes_to_threads(account: Borrowed, passes: c_int) {
    account.set_passes_to_threads(passes != 0);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_live_bytes(account: Borrowed) -> usize {
    account.live_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_peak_bytes(account: Borrowed) -> usize {
    account.peak_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_set_limit(account: Borrowed, bytes: usize) {
    account.set_limit(bytes);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_is_over_limit(account: Borrowed) -> c_int {
    account.excess().is_some().into()
}

/// Null if the callbacks' thread cannot be started.
///
/// # Safety
/// Any thread may call `callback` with `argument`, until the guard is freed.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_account_on_over_limit(
    account: Borrowed,
    callback: unsafe extern "C" fn(*mut c_void),
    argument: *mut c_void,
) -> Option<Box<Watch>> {
    let argument = argument.expose_provenance();
    // SAFETY: as the caller promises.
    let watch = Watch::new(&account, move || unsafe { callback(argument as *mut c_void) })?;
    Some(bookkeeping(|| Box::new(watch)))
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_over_limit_guard_free(_guard: Option<Box<Watch>>) {}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_thread_allocated_bytes() -> u64 {
    accounts::thread_allocated_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_thread_freed_bytes() -> u64 {
    accounts::thread_freed_bytes()
}
