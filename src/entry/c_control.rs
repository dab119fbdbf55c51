//! The control calls for C, as `include/rseq_alloc.h` declares them.

use core::ffi::{c_char, c_int, c_void};
use core::fmt::{self, Display};
use std::io::Write;

use super::control;
use crate::heap::exempt::exempt_from_hard_limit;
use crate::heap::instance::Mode;

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_mode() -> c_int {
    match control::mode() {
        Mode::PerCpu => 1,
        Mode::PerThread => 2,
        #[cfg(any(forwarding, not(target_arch = "x86_64")))]
        Mode::System => 0,
    }
}

/// Fills as much of an `rseq_alloc_stats_t` as both sides know, and says how many bytes.
///
/// # Safety
/// `size` bytes at `into` can be written.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_stats(into: *mut c_void, size: usize) -> usize {
    let stats = control::stats();
    // In the header's order. New fields go last.
    let fields = [
        stats.in_use_bytes,
        stats.per_cpu_cache_bytes,
        stats.thread_cache_bytes,
        stats.transfer_cache_bytes,
        stats.central_cache_bytes,
        stats.free_bytes,
        stats.returned_bytes,
        stats.mapped_bytes,
        stats.metadata_bytes,
        stats.hard_limit_refusals as usize,
        stats.stranded_returned_bytes,
        stats.lent_bytes,
    ];
    let size = size.min(size_of_val(&fields));
    // SAFETY: as the caller promises.
    unsafe { into.copy_from_nonoverlapping(fields.as_ptr().cast(), size) };
    size
}

/// A C string that the caller frees. Null, with `errno` set, if the kernel refuses the memory.
fn c_string(text: impl Display) -> *mut c_char {
    struct Length(usize);
    impl fmt::Write for Length {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            self.0 += text.len();
            Ok(())
        }
    }
    let mut length = Length(0);
    _ = fmt::write(&mut length, format_args!("{text}"));
    // SAFETY: the block is new and zeroed, and its last byte is left as the end of the string.
    unsafe {
        let block = exempt_from_hard_limit(|| libc::calloc(length.0 + 1, 1)).cast::<u8>();
        if !block.is_null() {
            _ = write!(core::slice::from_raw_parts_mut(block, length.0), "{text}");
        }
        block.cast()
    }
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_detailed_stats() -> *mut c_char {
    c_string(control::detailed_stats())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_detailed_stats_prometheus() -> *mut c_char {
    c_string(control::detailed_stats().prometheus())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_release_cpu_memory(cpu: c_int) -> usize {
    usize::try_from(cpu).map_or(0, control::release_cpu_memory)
}

/// # Safety
/// `block` is null or a live block of the C heap. The caller alone uses it, and from now on uses the result.
#[unsafe(no_mangle)]
unsafe extern "C" fn rseq_alloc_relocate(block: *mut c_void) -> *mut c_void {
    #[cfg(not(forwarding))]
    if !block.is_null() && super::c_process_heap::is_ours() {
        use super::blocks::{self, by_address};
        let old = block.cast::<u8>();
        crate::heap::observers::blocks::expect_live(old);
        let size = by_address::usable_size(old);
        // SAFETY: both blocks are of one class, so they have one size and alignment. The caller gives up the old.
        let replace = || unsafe {
            let new = Some(blocks::allocate(size, 1)).filter(|new| !new.is_null())?;
            new.copy_from_nonoverlapping(old, size);
            by_address::free(old);
            Some(new)
        };
        return crate::heap::relocation::steer(old.addr(), size, 1, replace).unwrap_or(old).cast();
    }
    block
}

/// Exports control calls whose signatures are already C's.
macro_rules! mirror {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[unsafe(export_name = concat!("rseq_alloc_", stringify!($name)))]
        extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            control::$name($($argument),*)
        }
    )*};
}

mirror! {
    release_thread_memory() -> usize;
    release_free_memory() -> usize;
    upkeep() -> usize;
    pressure() -> f64;
    set_max_per_cpu_cache_bytes(bytes: usize);
    set_max_total_thread_cache_bytes(bytes: usize);
    set_soft_limit_bytes(bytes: usize);
    set_hard_limit_bytes(bytes: usize);
}
