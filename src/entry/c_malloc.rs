//! C's allocation functions.
//!
//! Those that a program may replace serve this heap, and never call one another by name: the compiler may
//! rewrite a call of `malloc` into one of `calloc`. The others go through [the process's heap](process_heap).

use core::ffi::{c_int, c_void};
use core::ptr::null_mut;

use super::blocks::by_address::{self, MIN_ALIGN};
use super::{blocks, c_process_heap as process_heap};
use crate::heap::blocks::by_address::is_in_heap;
use crate::heap::blocks::exhaustion::out_of_memory;
use crate::system::memory::page_size;
use crate::system::syscall::{Errno, set_errno};

/// Exports a function under its standard name and under glibc's own. A program that wraps some of
/// these functions calls the second, and must get blocks that the others accept.
///
/// musl calls the second names for its own needs. In a static program they keep its allocator out
/// of the link, which lets this one take its place in `fork`.
///
/// Rust's standard library calls the first name from inside this library, and must reach the process's
/// heap at every call. So the function is never inlined.
macro_rules! also_as {
    ($alias:literal, $function:item) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        $function

        const _: () = {
            #[unsafe(export_name = $alias)]
            $function
        };
    };
}

also_as! { "__libc_malloc",
    extern "C" fn malloc(size: usize) -> *mut c_void {
        blocks::allocate(size, MIN_ALIGN).cast()
    }
}

also_as! { "__libc_calloc",
    extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
        count.checked_mul(size).map_or_else(out_of_memory, |size| blocks::allocate_zeroed(size, MIN_ALIGN)).cast()
    }
}

also_as! { "__libc_free",
    /// # Safety
    /// The caller gives up `block`, which is null or came from this heap.
    unsafe extern "C" fn free(block: *mut c_void) {
        // SAFETY: as the caller promises.
        unsafe { by_address::free(block.cast()) }
    }
}

/// Programs that were linked before glibc 2.26 may call this.
///
/// # Safety
/// The caller gives up `block`, which is null or came from the process's heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn cfree(block: *mut u8) {
    // SAFETY: as the caller promises.
    unsafe { process_heap::free(block) }
}

/// # Safety
/// As for [`cfree`].
#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: *mut u8, _size: usize) {
    // SAFETY: as the caller promises.
    unsafe { process_heap::free(block) }
}

/// # Safety
/// The caller gives up `block`, which is null or came from the process's `aligned_alloc`.
#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: *mut u8, _align: usize, _size: usize) {
    // SAFETY: as the caller promises.
    unsafe { process_heap::free_aligned(block) }
}

also_as! { "__libc_realloc",
    /// # Safety
    /// As for [`resize`].
    unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
        // SAFETY: as the caller promises.
        unsafe { resize(block.cast(), size) }.cast()
    }
}

/// # Safety
/// As for the process's `realloc`.
#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: *mut u8, count: usize, size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    count.checked_mul(size).map_or_else(out_of_memory, |size| unsafe { process_heap::realloc(block, size) })
}

/// A size of zero frees the block, as in glibc.
///
/// # Safety
/// `block` is null or came from this heap. The caller alone uses it, and gives it up unless this fails.
#[inline(always)]
unsafe fn resize(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe {
        if block.is_null() {
            blocks::allocate(size, MIN_ALIGN)
        } else if size == 0 {
            by_address::free(block);
            null_mut()
        } else {
            by_address::reallocate(block, size)
        }
    }
}

/// Zero for a block of another heap, if the process has one: only that heap knows the size.
#[unsafe(no_mangle)]
extern "C" fn malloc_usable_size(block: *mut u8) -> usize {
    let is_known = !block.is_null() && (process_heap::is_bound_here() || is_in_heap(block));
    if is_known { by_address::usable_size(block) } else { 0 }
}

/// `None` is an alignment that the caller's rules reject.
fn allocate_aligned(align: Option<usize>, size: usize) -> *mut c_void {
    let Some(align) = align else {
        set_errno(Errno(libc::EINVAL));
        return null_mut();
    };
    blocks::allocate(size, align.max(MIN_ALIGN)).cast()
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    allocate_aligned(align.is_power_of_two().then_some(align), size)
}

/// A lack of memory also sets `errno`, as in glibc.
///
/// # Safety
/// `result` can be written.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn posix_memalign(result: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<*mut c_void>() {
        return libc::EINVAL;
    }
    let block = allocate_aligned(Some(align), size);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: as the caller promises.
    unsafe { result.write(block) };
    0
}

also_as! { "__libc_memalign",
    /// Any alignment is rounded up to a power of two, as in glibc.
    extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
        allocate_aligned(align.checked_next_power_of_two(), size)
    }
}

also_as! { "__libc_valloc",
    extern "C" fn valloc(size: usize) -> *mut c_void {
        allocate_aligned(Some(page_size()), size)
    }
}

also_as! { "__libc_pvalloc",
    /// Whole pages of the kernel's, and at least one.
    extern "C" fn pvalloc(size: usize) -> *mut c_void {
        allocate_aligned(Some(page_size()), size.max(1).checked_next_multiple_of(page_size()).unwrap_or(size))
    }
}
