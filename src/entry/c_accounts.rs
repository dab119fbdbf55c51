//! Accounts for C, as `include/rseq_alloc.h` declares them. C has no futures to wake, so a handle is only
//! an id and a limit.

use core::alloc::Layout;
use core::ffi::{CStr, c_char, c_int};
use core::sync::atomic::{AtomicUsize, Ordering};

use crate::heap::accounts::{self, AccountId};
use crate::heap::exempt::exempt_from_hard_limit;

struct Handle {
    id: AccountId,
    limit_bytes: AtomicUsize,
}

/// Null if the name is not UTF-8, or the kernel has no memory.
///
/// # Safety
/// `name` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_account_new(name: *const c_char) -> *mut Handle {
    // SAFETY: as the caller promises. The layout's size is not zero, and the block is new.
    unsafe {
        let Some(id) = CStr::from_ptr(name).to_str().ok().and_then(AccountId::open) else {
            return core::ptr::null_mut();
        };
        let handle = exempt_from_hard_limit(|| std::alloc::alloc(Layout::new::<Handle>())).cast::<Handle>();
        if handle.is_null() {
            id.close();
        } else {
            handle.write(Handle { id, limit_bytes: AtomicUsize::new(usize::MAX) });
        }
        handle
    }
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_free(handle: Option<Box<Handle>>) {
    handle.inspect(|handle| handle.id.close());
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_enter(handle: Option<&Handle>) -> AccountId {
    accounts::enter(handle.map_or(AccountId::NONE, |handle| handle.id))
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_leave(outer: AccountId) {
    accounts::enter(outer);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_live_bytes(handle: &Handle) -> usize {
    handle.id.live_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_peak_bytes(handle: &Handle) -> usize {
    handle.id.peak_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_set_limit(handle: &Handle, bytes: usize) {
    #[cfg(forwarding)]
    crate::heap::control::set_limits(None, Some(bytes));
    handle.limit_bytes.store(bytes, Ordering::Relaxed);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_account_is_over_limit(handle: &Handle) -> c_int {
    (handle.id.live_bytes() > handle.limit_bytes.load(Ordering::Relaxed)).into()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_thread_allocated_bytes() -> u64 {
    accounts::thread_allocated_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_thread_freed_bytes() -> u64 {
    accounts::thread_freed_bytes()
}
