//! glibc's calls for asking about the heap and steering it.

use core::ffi::c_int;
use core::fmt::Write;

use super::control;
use crate::heap;
use crate::heap::stats::Stats;
use crate::system::message::Stderr;
use crate::system::syscall::{Errno, set_errno};

/// The padding is for the top of a `brk` heap, which this heap does not have.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    (heap::control::trim() > 0).into()
}

#[unsafe(no_mangle)]
extern "C" fn malloc_stats() {
    let _ = write!(Stderr::new(), "{}", control::stats());
}

/// Honours the three parameters that decide whether freed memory stays. Most others tune parts of glibc's heap
/// that this one lacks, and programs check that setting them succeeds. What a program could miss is refused.
#[unsafe(no_mangle)]
extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    const M_TRIM_THRESHOLD: c_int = -1;
    const M_TOP_PAD: c_int = -2;
    const M_MMAP_THRESHOLD: c_int = -3;
    const M_MMAP_MAX: c_int = -4;
    const M_PERTURB: c_int = -6;
    /// The heap grows by at least a huge page.
    const LARGEST_PAD: c_int = 2 << 20;
    match parameter {
        // As in glibc, a negative threshold is a huge one.
        M_TRIM_THRESHOLD => heap::control::set_reserve(value as usize),
        M_MMAP_MAX => heap::control::set_own_mappings(Some(value > 0), None),
        M_MMAP_THRESHOLD if value < 0 => return 0,
        M_MMAP_THRESHOLD => heap::control::set_own_mappings(None, Some(value as usize)),
        M_TOP_PAD if !(0..=LARGEST_PAD).contains(&value) => return 0,
        M_PERTURB if value != 0 => return 0,
        _ => {}
    }
    1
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
