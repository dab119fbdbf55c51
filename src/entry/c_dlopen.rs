//! `dlopen`, after which a program can reach glibc's own `malloc` past ours.
//!
//! A library that is opened with `RTLD_DEEPBIND`, as PHP opens its extensions, binds to glibc first. So does
//! `dlsym` on a library's handle, which is how Python's `ctypes` finds `free`. The process would have two heaps,
//! and pass blocks between them. So before the first `dlopen`, the entries for those functions in glibc's loaded
//! symbol table are pointed at ours.

use core::sync::atomic::{AtomicU64, Ordering};

use super::c_fork::next_definition;
use super::c_process_heap as process_heap;
use crate::system::arch::linking::{jump_to_found, pass_name};
use crate::system::exports::{Object, find_in_objects};
use crate::system::late_symbols::LateSymbol;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::syscall;

/// What both heaps define, but for the functions that glibc itself passes on to `realloc` or `free`.
const HEAP_FUNCTIONS: [&str; 23] = [
    "malloc",
    "calloc",
    "realloc",
    "free",
    "aligned_alloc",
    "posix_memalign",
    "memalign",
    "valloc",
    "pvalloc",
    "__libc_malloc",
    "__libc_calloc",
    "__libc_realloc",
    "__libc_free",
    "__libc_memalign",
    "__libc_valloc",
    "__libc_pvalloc",
    "malloc_usable_size",
    "malloc_trim",
    "malloc_stats",
    "malloc_info",
    "mallopt",
    "mallinfo",
    "mallinfo2",
];

static NEXT_DLOPEN: LateSymbol = LateSymbol::found_by(|| next_definition("dlopen"));

/// It jumps to glibc's function, which tells from the return address whose search path applies.
///
/// # Safety
/// As for glibc's function.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn dlopen() {
    core::arch::naked_asm!(pass_name!("dlopen"), "3:", jump_to_found!(), find = sym before_dlopen)
}

/// Gives the address to jump to.
extern "C" fn before_dlopen() -> usize {
    static IS_DONE: Relaxed<bool> = Relaxed::new(false);
    // Only the first call may change the table, or a library could bind `malloc` to one heap and `free` to the other.
    if !IS_DONE.acquire() {
        // Another library's constructor may be the caller, before ours has run.
        process_heap::look_up();
        if process_heap::is_bound_here() {
            let ours = find_in_objects(|object| {
                object.is_own().then(|| HEAP_FUNCTIONS.map(|name| object.address_of(name)))
            });
            // The loader's lock is held in here, so no two threads change the table's protection at once.
            find_in_objects(|object| {
                object.defines("gnu_get_libc_version").then(|| redirect(object, &ours?))
            });
        }
        IS_DONE.publish(true);
    }
    NEXT_DLOPEN.address()
}

/// Points glibc's entries for [`HEAP_FUNCTIONS`] at `ours`. `None` if the kernel keeps the table read-only.
fn redirect(glibc: &Object<'_>, ours: &[Option<usize>]) -> Option<()> {
    let changes =
        || HEAP_FUNCTIONS.iter().zip(ours).filter_map(|(name, &ours)| glibc.entry_of(name).zip(ours));
    let entries = || changes().map(|(entry, _)| entry.addr());
    // SAFETY: always callable.
    let page_size = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    let (first, end) = (entries().min()?, entries().max()? + size_of::<libc::Elf64_Sym>());
    let (start, protection) = (first - first % page_size, glibc.protection_at(first)?);
    // SAFETY: the pages keep every right that they had. Other threads may read an entry at any time, and find
    // one address or the other in its aligned word.
    unsafe {
        let protect = |rights| syscall(libc::SYS_mprotect, [start, end - start, rights as usize]).ok();
        protect(protection | libc::PROT_WRITE)?;
        for (entry, address) in changes() {
            let offset = address.wrapping_sub(glibc.base) as u64;
            AtomicU64::from_ptr(&raw mut (*entry).st_value).store(offset, Ordering::Relaxed);
        }
        protect(protection).map(drop)
    }
}
