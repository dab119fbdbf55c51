//! The control calls for C: ours, as `include/rseq_alloc.h` declares them, and glibc's.

use core::ffi::{c_char, c_int, c_void};
use core::fmt::{self, Display, Write};
use core::ptr::NonNull;

use super::control;
use crate::heap::blocks;
use crate::heap::blocks::by_address::{self, MIN_ALIGN};
use crate::heap::instance::Mode;
use crate::heap::stats::Stats;
use crate::system::message::Stderr;
use crate::system::syscall::{Errno, set_errno};

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_mode() -> c_int {
    match control::mode() {
        Mode::PerCpu => 1,
        Mode::PerThread => 2,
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
    ];
    let size = size.min(size_of_val(&fields));
    // SAFETY: as the caller promises.
    unsafe { into.copy_from_nonoverlapping(fields.as_ptr().cast(), size) };
    size
}

/// Text in a block of the C heap.
struct CText {
    start: *mut u8,
    length: usize,
}

impl CText {
    /// A C string that the caller frees. Null, with `errno` set, when memory has run out.
    fn of(text: impl Display) -> *mut c_char {
        let mut this = Self { start: blocks::allocate(MIN_ALIGN, MIN_ALIGN), length: 0 };
        if this.start.is_null() || write!(this, "{text}\0").is_err() {
            // SAFETY: the block is null or this value's, which is not used again.
            unsafe { by_address::free(this.start) };
            return core::ptr::null_mut();
        }
        this.start.cast()
    }
}

impl Write for CText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let length = self.length + text.len();
        // SAFETY: the block is this value's, and holds `length` bytes before it is written.
        unsafe {
            if length > by_address::usable_size(self.start) {
                let grown = NonNull::new(by_address::reallocate(self.start, 2 * length));
                self.start = grown.ok_or(fmt::Error)?.as_ptr();
            }
            self.start.add(self.length).copy_from_nonoverlapping(text.as_ptr(), text.len());
        }
        self.length = length;
        Ok(())
    }
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_detailed_stats() -> *mut c_char {
    CText::of(control::detailed_stats())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_detailed_stats_prometheus() -> *mut c_char {
    CText::of(control::detailed_stats().prometheus())
}

#[unsafe(no_mangle)]
extern "C" fn rseq_alloc_release_cpu_memory(cpu: c_int) -> usize {
    usize::try_from(cpu).map_or(0, control::release_cpu_memory)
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
    set_max_per_cpu_cache_bytes(bytes: usize);
    set_max_total_thread_cache_bytes(bytes: usize);
    set_soft_limit_bytes(bytes: usize);
    set_hard_limit_bytes(bytes: usize);
}

/// The padding is for the top of a `brk` heap, which this heap does not have.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    (control::release_free_memory() > 0).into()
}

#[unsafe(no_mangle)]
extern "C" fn malloc_stats() {
    let _ = write!(Stderr::new(), "{}", control::stats());
}

/// The parameters tune parts of glibc's heap that this one lacks, and programs check that setting
/// them succeeds. Only filling blocks is something that a program could miss, so that is refused.
#[unsafe(no_mangle)]
extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    const M_PERTURB: c_int = -6;
    (parameter != M_PERTURB || value == 0).into()
}

/// `struct mallinfo2`, and with `int` fields `struct mallinfo`.
#[derive(Default)]
#[repr(C)]
struct Summary<T> {
    arena: T,
    ordblks: T,
    smblks: T,
    hblks: T,
    hblkhd: T,
    usmblks: T,
    fsmblks: T,
    uordblks: T,
    fordblks: T,
    keepcost: T,
}

impl<T: Default> Summary<T> {
    fn of(stats: &Stats, field: fn(usize) -> T) -> Self {
        let held = stats.mapped_bytes - stats.returned_bytes;
        Self {
            arena: field(held),
            fsmblks: field(stats.per_cpu_cache_bytes + stats.thread_cache_bytes + stats.transfer_cache_bytes),
            uordblks: field(stats.in_use_bytes),
            fordblks: field(held - stats.in_use_bytes),
            keepcost: field(stats.free_bytes),
            ..Self::default()
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo2() -> Summary<usize> {
    Summary::of(&control::stats(), |bytes| bytes)
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo() -> Summary<c_int> {
    Summary::of(&control::stats(), |bytes| bytes.try_into().unwrap_or(c_int::MAX))
}

/// Writes the totals that end glibc's report.
///
/// # Safety
/// `stream` is open for writing.
#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    if options != 0 {
        set_errno(Errno(libc::EINVAL));
        return -1;
    }
    let stats = control::stats();
    let Summary { arena, fsmblks, fordblks, .. } = Summary::of(&stats, |bytes| bytes);
    let format = c"<malloc version=\"rseq-alloc-1\">\n\
        <total type=\"fast\" size=\"%zu\"/>\n<total type=\"rest\" size=\"%zu\"/>\n\
        <system type=\"current\" size=\"%zu\"/>\n<aspace type=\"total\" size=\"%zu\"/>\n</malloc>\n";
    // SAFETY: as the caller promises, and the arguments match the format. No lock of ours is held.
    unsafe { libc::fprintf(stream, format.as_ptr(), fsmblks, fordblks - fsmblks, arena, stats.mapped_bytes) }
        .min(0)
}
