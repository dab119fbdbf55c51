//! The profiler's calls for C, as `include/rseq_alloc.h` declares them. A profile is a box.

use core::ffi::{CStr, c_char, c_int};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::profiling::{self, Profile};
use crate::heap::sampling::unsampled;

fn set_errno(number: c_int) {
    #[cfg(not(target_vendor = "apple"))]
    use libc::__errno_location as location;
    #[cfg(target_vendor = "apple")]
    use libc::__error as location;
    // SAFETY: libc gives each thread an `errno` that lives as long as the thread.
    unsafe { *location() = number };
}

fn boxed(profile: Profile) -> Box<Profile> {
    unsampled(|| Box::new(profile))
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
extern "C" fn rseq_alloc_profiling_is_running() -> c_int {
    profiling::is_running().into()
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_set_sample_bytes(bytes: usize) {
    profiling::set_sample_bytes(bytes);
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_heap() -> Box<Profile> {
    boxed(profiling::heap())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profiling_peak() -> Box<Profile> {
    boxed(profiling::peak())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_since(profile: &Profile, earlier: &Profile) -> Box<Profile> {
    boxed(profile.since(earlier))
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
    let otherwise =
        if error.kind() == std::io::ErrorKind::AlreadyExists { libc::EEXIST } else { libc::EINVAL };
    set_errno(error.raw_os_error().unwrap_or(otherwise));
    -1
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_profile_free(profile: Option<Box<Profile>>) {
    drop(profile);
}
