//! The process's environment, and this code's place in the process.

use core::ffi::{CStr, c_char};

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

/// Calls `visit` with each `NAME=value` of the environment. A set-uid program has none.
pub fn for_each_variable(mut visit: impl FnMut(&[u8])) {
    // SAFETY: `environ` is null or a list of C strings that ends in null. As with `getenv`, a
    // program must not change it from another thread meanwhile.
    unsafe {
        if libc::getauxval(libc::AT_SECURE) != 0 {
            return;
        }
        let mut entry = environ;
        while !entry.is_null() && !(*entry).is_null() {
            visit(CStr::from_ptr(*entry).to_bytes());
            entry = entry.add(1);
        }
    }
}

/// If this code is in a shared library, keeps `dlclose` from unmapping it: the kernel may still
/// read a section's descriptor there, and threads still run its exit hooks. libc allocates here.
pub fn pin_library() {
    #[cfg(not(target_feature = "crt-static"))]
    // SAFETY: `dladdr` fills the record when it succeeds; with `RTLD_NOLOAD` nothing is loaded.
    super::syscall::keeping_errno(|| unsafe {
        let object_at = |address: usize| {
            let mut info = core::mem::MaybeUninit::<libc::Dl_info>::uninit();
            (libc::dladdr(address as *const _, info.as_mut_ptr()) != 0).then(|| info.assume_init())
        };
        let program = object_at(libc::getauxval(libc::AT_PHDR) as usize);
        if let Some(own) = object_at(pin_library as *const () as usize)
            && program.is_none_or(|program| program.dli_fbase != own.dli_fbase)
        {
            libc::dlopen(own.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    });
}
