//! The C functions, called so that the compiler cannot tell which is which and reason a call away.

use std::ffi::{c_int, c_void};

type Block = *mut c_void;

/// glibc's `struct mallinfo2`.
#[repr(C)]
pub struct Totals {
    pub arena: usize,
    others: [usize; 6],
    pub uordblks: usize,
    pub fordblks: usize,
    keepcost: usize,
}

macro_rules! opaque {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        /// # Safety
        /// As for the C function.
        #[allow(non_snake_case, reason = "C++ names its operators so")]
        pub unsafe fn $name($($argument: $type),*) -> $result {
            type Function = unsafe extern "C" fn($($type),*) -> $result;
            #[cfg(feature = "malloc")]
            let function: Function = {
                unsafe extern "C" {
                    fn $name($($argument: $type),*) -> $result;
                }
                $name
            };
            // Looked up by name, since no one version of glibc lets a program link them all.
            #[cfg(not(feature = "malloc"))]
            let function = {
                static FOUND: std::sync::OnceLock<Function> = std::sync::OnceLock::new();
                // SAFETY: the name ends in a zero byte, and the function has this signature.
                *FOUND.get_or_init(|| unsafe {
                    let name = concat!(stringify!($name), "\0").as_ptr().cast();
                    std::mem::transmute::<Block, Option<Function>>(libc::dlsym(libc::RTLD_DEFAULT, name)).unwrap()
                })
            };
            // SAFETY: as the caller promises.
            unsafe { std::hint::black_box(function)($($argument),*) }
        }
    )*};
}

opaque! {
    malloc(size: usize) -> Block;
    calloc(count: usize, size: usize) -> Block;
    realloc(block: Block, size: usize) -> Block;
    reallocarray(block: Block, count: usize, size: usize) -> Block;
    free(block: Block) -> ();
    malloc_usable_size(block: Block) -> usize;
    posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int;
    aligned_alloc(align: usize, size: usize) -> Block;
    memalign(align: usize, size: usize) -> Block;
    valloc(size: usize) -> Block;
    pvalloc(size: usize) -> Block;
    cfree(block: Block) -> ();
    malloc_trim(keep: usize) -> c_int;
    rseq_alloc_relocate(block: Block) -> Block;
    mallinfo2() -> Totals;
    mallopt(parameter: c_int, value: c_int) -> c_int;
    mallocx(size: usize, flags: c_int) -> Block;
    rallocx(block: Block, size: usize, flags: c_int) -> Block;
    xallocx(block: Block, size: usize, extra: usize, flags: c_int) -> usize;
    sallocx(block: Block, flags: c_int) -> usize;
    dallocx(block: Block, flags: c_int) -> ();
    sdallocx(block: Block, size: usize, flags: c_int) -> ();
    nallocx(size: usize, flags: c_int) -> usize;
    _Znwm(size: usize) -> Block;
    _ZdlPvm(block: Block, size: usize) -> ();
    _ZdaPvm(block: Block, size: usize) -> ();
    _ZdlPvmSt11align_val_t(block: Block, size: usize, align: usize) -> ();
    _ZdaPvmSt11align_val_t(block: Block, size: usize, align: usize) -> ();
}
