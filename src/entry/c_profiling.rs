//! The profiler's calls for C, as `include/rseq_alloc.h` declares them. A profile is a box, or
//! [`NO_MEMORY`].

use core::ffi::{CStr, c_char, c_int};
use std::alloc::Layout;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;

use super::profiling::{self, Profile, as_own_work};

fn set_errno(number: c_int) {
    #[cfg(not(target_vendor = "apple"))]
    use libc::__errno_location as location;
    #[cfg(target_vendor = "apple")]
    use libc::__error as location;
    // SAFETY: libc gives each thread an `errno` that lives as long as the thread.
    unsafe { *location() = number };
}

/// Stands in for a profile that could not be boxed, since the header promises that none is null.
static NO_MEMORY: Profile = Profile(None);

fn boxed(profile: Profile) -> *const Profile {
    // SAFETY: the size is not zero, and the block is new.
    unsafe {
        let block = as_own_work(|| std::alloc::alloc(Layout::new::<Profile>())).cast::<Profile>();
        if block.is_null() {
            return &raw const NO_MEMORY;
        }
        block.write(profile);
        block
    }
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_start() {
    profiling::start();
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_stop() {
    profiling::stop();
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_pause() {
    profiling::pause();
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_resume() {
    profiling::resume();
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_is_running() -> c_int {
    profiling::is_running().into()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_set_sample_bytes(bytes: usize) {
    profiling::set_sample_bytes(bytes);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_heap() -> *const Profile {
    boxed(profiling::heap())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_peak() -> *const Profile {
    boxed(profiling::peak())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_since(profile: &Profile, earlier: &Profile) -> *const Profile {
    boxed(profile.since(earlier))
}

#[cfg(feature = "accounts")]
#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_split_by_account(profile: &Profile) -> *const Profile {
    boxed(profile.split_by_account())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_live_bytes(profile: &Profile) -> i64 {
    profile.live_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_allocated_bytes(profile: &Profile) -> i64 {
    profile.allocated_bytes()
}

/// Zero, or -1 with `errno` set.
///
/// # Safety
/// `path` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_profile_save(profile: &Profile, path: *const c_char) -> c_int {
    // SAFETY: as the caller promises.
    let path = OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    let Err(error) = profile.save(path) else { return 0 };
    let otherwise = match error.kind() {
        ErrorKind::AlreadyExists => libc::EEXIST,
        ErrorKind::OutOfMemory => libc::ENOMEM,
        _ => libc::EINVAL,
    };
    set_errno(error.raw_os_error().unwrap_or(otherwise));
    -1
}

/// # Safety
/// The caller gives up `profile`, which is null or came from one of these calls.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_profile_free(profile: *mut Profile) {
    if !profile.is_null() && !core::ptr::eq(profile, &NO_MEMORY) {
        // SAFETY: as the caller promises, and `boxed` allocated it as a box is.
        drop(unsafe { Box::from_raw(profile) });
    }
}
