//! Functions that the kernel maps into every process, which give the time and the CPU without a
//! system call.
//!
//! libc's wrappers will not do: they may be interposed by code that allocates, and older ones crash
//! when they are called before libc's own constructor has run.

use core::ffi::{CStr, c_char, c_int, c_uint, c_void};
use core::mem::transmute;

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};

use super::relaxed::Relaxed;
use super::syscall::keeping_errno;

pub type ClockGettime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int;
pub type Getcpu = unsafe extern "C" fn(*mut c_uint, *mut c_uint, *mut c_void) -> c_int;

/// Tags of the dynamic section.
const HASH_TABLE: usize = 4;
const STRING_TABLE: usize = 5;
const SYMBOL_TABLE: usize = 6;

/// A function's address, looked up at its first use.
struct Function {
    name: &'static CStr,
    address: Relaxed<usize>,
}

impl Function {
    const NOT_LOOKED_UP: usize = usize::MAX;

    const fn named(name: &'static CStr) -> Self {
        Self { name, address: Relaxed::new(Self::NOT_LOOKED_UP) }
    }

    /// Zero if the kernel, or an emulator, does not provide it.
    #[inline]
    fn address(&self) -> usize {
        if self.address.get() == Self::NOT_LOOKED_UP {
            self.address.set(look_up(self.name).unwrap_or(0));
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
fn look_up(name: &CStr) -> Option<usize> {
    let (base, segments) = image()?;
    // SAFETY: the object's dynamic section is not relocated, and its hash table counts its symbols.
    unsafe {
        let segment = |kind| segments.iter().find(|segment| segment.p_type == kind);
        let code = segment(libc::PT_LOAD)?;
        let bias = (base + code.p_offset as usize).wrapping_sub(code.p_vaddr as usize);
        let dynamic = (base + segment(libc::PT_DYNAMIC)?.p_offset as usize) as *const [usize; 2];
        let table = |wanted| {
            let mut entries = (0..).map(|index| *dynamic.add(index)).take_while(|&[tag, _]| tag != 0);
            entries.find(|&[tag, _]| tag == wanted).map(|[_, address]| bias.wrapping_add(address))
        };
        let (strings, count) = (table(STRING_TABLE)?, *(table(HASH_TABLE)? as *const u32).add(1));
        let symbols = core::slice::from_raw_parts(table(SYMBOL_TABLE)? as *const Elf64_Sym, count as usize);
        let is_it = |symbol: &&Elf64_Sym| {
            symbol.st_shndx != 0
                && CStr::from_ptr((strings + symbol.st_name as usize) as *const c_char) == name
        };
        symbols.iter().find(is_it).map(|symbol| bias.wrapping_add(symbol.st_value as usize))
    }
}

#[inline]
pub fn clock_gettime() -> Option<ClockGettime> {
    static FUNCTION: Function = Function::named(c"__vdso_clock_gettime");
    // SAFETY: the address is zero, or that of a function of this type.
    unsafe { transmute::<usize, Option<ClockGettime>>(FUNCTION.address()) }
}

#[inline]
pub fn getcpu() -> Option<Getcpu> {
    static FUNCTION: Function = Function::named(c"__vdso_getcpu");
    // SAFETY: the address is zero, or that of a function of this type.
    unsafe { transmute::<usize, Option<Getcpu>>(FUNCTION.address()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_kernels_functions_and_no_others() {
        assert!(clock_gettime().is_some() && getcpu().is_some());
        assert_eq!(look_up(c"__vdso_getcp"), None);
    }

    #[test]
    fn the_version_is_that_of_the_running_kernel() {
        let (major, minor) = kernel_version().unwrap();
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        assert!(release.starts_with(&format!("{major}.{minor}.")), "{major}.{minor} for {release}");
    }
}
