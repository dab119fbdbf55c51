//! The process's environment, and this code's place in the process.

use core::ffi::{CStr, c_char};

use super::arch::old_glibc_had_threads;
use super::exports::find_in_objects;
use super::late_symbols::SINGLE_THREADED;
use super::relaxed::Relaxed;
use super::symbols::address_of;
use super::syscall::keeping_errno;

/// Whether this is the C heap of a dynamically linked glibc program. Only then can it be called
/// before libc's own constructor has run.
const MAY_PRECEDE_LIBC: bool =
    cfg!(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")));

fn libc_environment() -> *const *const c_char {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    // SAFETY: as with `getenv`, a program must not change it from another thread meanwhile.
    unsafe { environ }
}

/// Null, or a list of C strings that ends in null.
fn environment() -> *const *const c_char {
    let list = libc_environment();
    if !(MAY_PRECEDE_LIBC && list.is_null()) {
        return list;
    }
    // SAFETY: glibc's loader points this at what the kernel put on the first stack: the number of
    // arguments, the arguments, a null, and the environment.
    unsafe {
        let stack = (address_of!(weak "__libc_stack_end") as *const *const usize).as_ref();
        stack.map_or(list, |&stack| stack.add(*stack + 2).cast())
    }
}

/// Calls `visit` with each `NAME=value` of the environment. A set-uid program has none.
pub fn for_each_variable(mut visit: impl FnMut(&[u8])) {
    // SAFETY: the list is null or holds C strings up to a null.
    unsafe {
        if keeping_errno(|| libc::getauxval(libc::AT_SECURE)) != 0 {
            return;
        }
        let mut entry = environment();
        while !entry.is_null() && !(*entry).is_null() {
            visit(CStr::from_ptr(*entry).to_bytes());
            entry = entry.add(1);
        }
    }
}

/// Whether libc says that the process has never had a second thread. `None` if it cannot say. Once
/// the allocator has been loaded this makes no system call, takes no lock and does not allocate.
pub fn never_had_threads() -> Option<bool> {
    // SAFETY: the symbol is one byte, where it exists.
    if let Some(flag) = unsafe { (SINGLE_THREADED.address() as *const Relaxed<u8>).as_ref() } {
        return Some(flag.get() != 0);
    }
    glibc_minor_version().filter(|&minor| minor < 32)?;
    // SAFETY: libc is that old.
    unsafe { old_glibc_had_threads() }.map(|had_threads| !had_threads)
}

/// Whether the calling thread is surely the only one. A signal handler may call this.
pub fn is_single_threaded() -> bool {
    never_had_threads().unwrap_or_else(|| super::own_status::thread_count() == Some(1))
}

/// The 36 of glibc 2.36. `None` with another libc.
pub fn glibc_minor_version() -> Option<u32> {
    #[cfg(target_env = "gnu")]
    {
        static MINOR: Relaxed<u32> = Relaxed::new(0);
        if MINOR.get() == 0 {
            // SAFETY: glibc gives a constant string.
            let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
            MINOR.set(version.to_str().ok()?.split('.').nth(1)?.parse().ok()?);
        }
        Some(MINOR.get())
    }
    #[cfg(not(target_env = "gnu"))]
    None
}

/// The program or library that holds `address`.
fn object_at(address: usize) -> Option<libc::Dl_info> {
    let mut info = core::mem::MaybeUninit::uninit();
    // SAFETY: `dladdr` fills the record when it succeeds.
    unsafe { (libc::dladdr(address as _, info.as_mut_ptr()) != 0).then(|| info.assume_init()) }
}

/// Whether `address` is in the same program or library as this code. `dladdr` would search all its symbols.
pub fn is_own_code(address: usize) -> bool {
    cfg!(target_feature = "crt-static")
        || find_in_objects(|object| object.holds(address).then(|| object.is_own())) == Some(true)
}

/// Whether calls of `name`, which the loader has bound to `address`, end in this program or library. A
/// program that is not position-independent gives a function the address of a stub of its own.
#[cfg(feature = "malloc")]
pub fn is_own_function(name: &str, address: usize) -> bool {
    is_own_code(address)
        || find_in_objects(|object| object.defines(name).then(|| object.is_own())) == Some(true)
}

/// If this code is in a shared library, keeps `dlclose` from unmapping it: the kernel may still
/// read a section's descriptor there, and threads still run its exit hooks. libc allocates here.
pub fn pin_library() {
    // What starts before libc is never closed, and `dlopen` would start libc without its arguments.
    if cfg!(target_feature = "crt-static") || (MAY_PRECEDE_LIBC && libc_environment().is_null()) {
        return;
    }
    if find_in_objects(|object| object.is_own().then(|| object.is_never_unloaded())) == Some(true) {
        return;
    }
    // SAFETY: the name is the loader's own, and with `RTLD_NOLOAD` nothing is loaded.
    keeping_errno(|| unsafe {
        if !is_own_code(libc::getauxval(libc::AT_PHDR) as usize)
            && let Some(own) = object_at(pin_library as *const () as usize)
        {
            libc::dlopen(own.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    });
}

/// A step in the life of glibc's recursive lock on its list of open streams.
#[derive(Clone, Copy)]
pub enum StreamList {
    Lock,
    Unlock,
    /// Frees the lock in a forked child, whether or not glibc has already.
    Reset,
}

impl StreamList {
    /// Does nothing unless this is glibc's heap, which its streams allocate from.
    ///
    /// # Safety
    /// Only a thread that has locked the list, or its forked copy, unlocks or resets it.
    pub unsafe fn apply(self) {
        if cfg!(all(feature = "malloc", target_env = "gnu")) {
            let function = match self {
                Self::Lock => address_of!(weak "_IO_list_lock"),
                Self::Unlock => address_of!(weak "_IO_list_unlock"),
                Self::Reset => address_of!(weak "_IO_list_resetlock"),
            };
            // SAFETY: each is missing or takes no arguments; the rest is as the caller promises.
            unsafe { core::mem::transmute::<usize, Option<extern "C" fn()>>(function) }
                .inspect(|call| call());
        }
    }
}
