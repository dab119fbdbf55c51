//! Functions that the kernel maps into every process, which give the time and the CPU without a
//! system call.
//!
//! libc's wrappers will not do: they may be interposed by code that allocates, and older ones crash
//! when they are called before libc's own constructor has run.

use core::ffi::{c_int, c_uint, c_void};
use core::mem::transmute;

use libc::{Elf64_Ehdr, Elf64_Phdr};

use super::syscall::keeping_errno;
use crate::system::arch::{VDSO_CLOCK_GETTIME, VDSO_GETCPU};
use crate::system::exports::Object;
use crate::system::relaxed::Relaxed;

pub type ClockGettime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int;
pub type Getcpu = unsafe extern "C" fn(*mut c_uint, *mut c_uint, *mut c_void) -> c_int;

/// A function's address, looked up at its first use.
struct Function {
    /// `None` if this architecture has no such function.
    name: Option<&'static str>,
    address: Relaxed<usize>,
}

impl Function {
    const NOT_LOOKED_UP: usize = usize::MAX;

    const fn named(name: Option<&'static str>) -> Self {
        Self { name, address: Relaxed::new(Self::NOT_LOOKED_UP) }
    }

    /// Zero if the kernel, or an emulator, does not provide it.
    #[inline]
    fn address(&self) -> usize {
        if self.address.get() == Self::NOT_LOOKED_UP {
            self.address.set(self.name.and_then(look_up).unwrap_or(0));
        }
        self.address.get()
    }
}

/// The address of the kernel's shared object, and its segments.
fn image() -> Option<(usize, &'static [Elf64_Phdr])> {
    // SAFETY: the kernel gives zero or the address of a whole, well-formed object, which stays mapped.
    unsafe {
        let base = keeping_errno(|| libc::getauxval(libc::AT_SYSINFO_EHDR)) as usize;
        let header = (base as *const Elf64_Ehdr).as_ref()?;
        let first_segment = (base + header.e_phoff as usize) as *const Elf64_Phdr;
        Some((base, core::slice::from_raw_parts(first_segment, header.e_phnum.into())))
    }
}

/// The kernel's major and minor version, from the object's note. Unlike `uname`, no sandbox forbids this.
pub fn kernel_version() -> Option<(u8, u8)> {
    /// The lengths of the name and the value, the note's type, and the name.
    const HEADER: &[u8] = b"\x06\0\0\0\x04\0\0\0\0\0\0\0Linux\0\0\0";
    let (base, segments) = image()?;
    segments.iter().filter(|segment| segment.p_type == libc::PT_NOTE).find_map(|segment| {
        let start = (base + segment.p_offset as usize) as *const u8;
        // SAFETY: the segment is a part of the object.
        let notes = unsafe { core::slice::from_raw_parts(start, segment.p_filesz as usize) };
        let version = notes.windows(HEADER.len() + 4).find_map(|note| note.strip_prefix(HEADER))?;
        Some((version[2], version[1]))
    })
}

#[cold]
fn look_up(name: &str) -> Option<usize> {
    let (start, segments) = image()?;
    let code = segments.iter().find(|segment| segment.p_type == libc::PT_LOAD)?;
    let base = (start + code.p_offset as usize).wrapping_sub(code.p_vaddr as usize);
    // SAFETY: the kernel maps the object whole, and for good.
    unsafe { Object::new(base, segments) }.address_of(name)
}

#[inline]
pub fn clock_gettime() -> Option<ClockGettime> {
    static FUNCTION: Function = Function::named(Some(VDSO_CLOCK_GETTIME));
    // SAFETY: the address is zero, or that of a function of this type.
    unsafe { transmute::<usize, Option<ClockGettime>>(FUNCTION.address()) }
}

#[inline]
pub fn getcpu() -> Option<Getcpu> {
    static FUNCTION: Function = Function::named(VDSO_GETCPU);
    // SAFETY: the address is zero, or that of a function of this type.
    unsafe { transmute::<usize, Option<Getcpu>>(FUNCTION.address()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_kernels_functions_and_no_others() {
        assert!(clock_gettime().is_some() && getcpu().is_some() == VDSO_GETCPU.is_some());
        assert_eq!(look_up("__vdso_getcp"), None);
    }

    #[test]
    fn the_version_is_that_of_the_running_kernel() {
        let (major, minor) = kernel_version().unwrap();
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        assert!(release.starts_with(&format!("{major}.{minor}.")), "{major}.{minor} for {release}");
    }
}
