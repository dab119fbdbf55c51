//! The real kernel's calls on memory.

use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use core::time::Duration;

use super::{Access, Advice, Commit, HUGE_PAGE, LARGEST_PAGE, Os, SMALLEST_PAGE, page_size};
use crate::system::clock;
use crate::system::local::local;
use crate::system::lock_order::assert_no_lock_held;
use crate::system::syscall::{Errno, can_write, keeping_errno, syscall, word_holds};

/// The real kernel.
#[derive(Clone, Copy)]
pub struct Linux;

impl Access for Linux {}

fn map_anywhere(hint: usize, bytes: usize, commit: Commit) -> Option<usize> {
    let reserve = if commit == Commit::Lazy { libc::MAP_NORESERVE } else { 0 };
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | reserve) as usize;
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    // SAFETY: without `MAP_FIXED` a new mapping replaces nothing.
    unsafe { syscall(libc::SYS_mmap, [hint, bytes, access, flags, usize::MAX, 0]) }.ok()
}

/// # Safety
/// The advice must be sound for the range.
unsafe fn advise(start: usize, bytes: usize, advice: i32) -> Result<usize, Errno> {
    // SAFETY: as the caller promises.
    unsafe { syscall(libc::SYS_madvise, [start, bytes, advice as usize]) }
}

/// A page that has been in the process from its start, and holds only marks that may vanish at any time.
fn scratch_page() -> &'static [AtomicU8] {
    #[repr(align(4096))]
    struct Room([AtomicU8; 2 * LARGEST_PAGE - SMALLEST_PAGE]);
    static ROOM: Room = Room([const { AtomicU8::new(0) }; 2 * LARGEST_PAGE - SMALLEST_PAGE]);
    &ROOM.0[ROOM.0.as_ptr().align_offset(page_size())..][..page_size()]
}

/// Whether the program has locked all the memory that it has, or all that it will get.
fn locks_all_memory() -> bool {
    let Some(page) = map_anywhere(0, page_size(), Commit::Lazy) else { return true };
    // SAFETY: one page was mapped just now and never handed out, and the other holds nothing.
    unsafe {
        let is_locked = advise(page, page_size(), libc::MADV_DONTNEED).is_err();
        Linux.unmap(page, page_size());
        is_locked || advise(scratch_page().as_ptr().addr(), page_size(), libc::MADV_DONTNEED).is_err()
    }
}

/// Replaces the mapping `to` with the pages of the mapping `from`, which must not exceed it, and unmaps `from`. False
/// leaves `from` as it was, and `to` unmapped.
///
/// # Safety
/// The caller alone uses both.
unsafe fn relocate(from: Range<usize>, to: Range<usize>) -> bool {
    let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as usize;
    // A kernel that refuses may have unmapped `to` first, and another thread may have mapped
    // something there since. A mark that nobody else would write tells which.
    let mark = (to.start as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 0x1_0000_0001;
    // SAFETY: the caller owns both mappings, and `to` is unmapped only while it still is that one.
    unsafe {
        (to.start as *mut u64).write_volatile(mark);
        let moved = syscall(libc::SYS_mremap, [from.start, from.len(), to.len(), flags, to.start]).is_ok();
        let holds = |offset, half| word_holds(to.start + offset, half) == Some(true);
        if !moved && holds(0, mark as u32) && holds(4, (mark >> 32) as u32) {
            Linux.unmap(to.start, to.len());
        }
        moved
    }
}

/// Runs a call of libc's that fails with -1, and leaves `errno` as it was.
fn through_libc(call: impl FnOnce() -> isize) -> Result<usize, Errno> {
    assert_no_lock_held();
    let was_inside = local().is_in_libc.replace(true);
    let result = keeping_errno(|| usize::try_from(call()).map_err(|_| Errno::last()));
    local().is_in_libc.set(was_inside);
    result
}

/// Gives a mapping a new length. Listeners that predate `MREMAP_FIXED` drop its address, so it is no flag
/// for this.
///
/// # Safety
/// As for [`Os::lengthen`].
unsafe fn remap(mapping: &Range<usize>, bytes: usize, flags: i32) -> Option<usize> {
    // SAFETY: as the caller promises.
    through_libc(|| unsafe { libc::mremap(mapping.start as *mut _, mapping.len(), bytes, flags) } as isize)
        .ok()
}

/// Lengthens a mapping at a place of the kernel's choice, from which it may have to shift to an aligned one.
///
/// # Safety
/// As for [`Os::lengthen`].
unsafe fn lengthen_anywhere(mapping: Range<usize>, bytes: usize, align: usize) -> Option<usize> {
    // Recent kernels align a whole number of huge pages by themselves.
    let bytes = bytes.checked_next_multiple_of(page_size())?;
    let padded = bytes.checked_add(align)?.checked_next_multiple_of(HUGE_PAGE)?;
    // SAFETY: the caller owns the mapping, any other that is used here is new, and the copy and the
    // trimming stay inside the new place.
    unsafe {
        let place = remap(&mapping, padded, libc::MREMAP_MAYMOVE)?;
        let start = place.next_multiple_of(align);
        if start != place {
            let aligned = Linux.map(0, padded, align.max(HUGE_PAGE), Commit::Lazy);
            if let Some(to) = aligned.filter(|&to| relocate(place..place + padded, to..to + padded)) {
                trim(to..to + padded, to..to + bytes);
                return Some(to);
            }
            (start as *mut u8).copy_from(place as *const u8, mapping.len());
        }
        trim(place..place + padded, start..start + bytes);
        Some(start)
    }
}

/// Runs `release`, and once more without the program's lock on the range if that is in the way.
///
/// # Safety
/// The caller gives up any lock on this range alone.
unsafe fn unlocking(start: usize, bytes: usize, release: impl Fn() -> Result<usize, Errno>) -> bool {
    // SAFETY: as the caller promises.
    let unlock = || !locks_all_memory() && unsafe { syscall(libc::SYS_munlock, [start, bytes]) }.is_ok();
    release()
        .or_else(|errno| if errno == Errno(libc::EINVAL) && unlock() { release() } else { Err(errno) })
        .is_ok()
}

/// Unmaps the parts of `mapping` on either side of `kept`.
///
/// # Safety
/// Nothing uses those parts.
unsafe fn trim(mapping: Range<usize>, kept: Range<usize>) {
    for side in [mapping.start..kept.start, kept.end..mapping.end].into_iter().filter(|side| !side.is_empty())
    {
        // SAFETY: as the caller promises.
        unsafe { Linux.unmap(side.start, side.len()) };
    }
}

/// Whether some whole pages can all be written. It tries the first page of each mapping that they reach into.
fn is_writable(start: usize, bytes: usize) -> bool {
    let page = page_size();
    // SAFETY: the kernel refuses with `EFAULT` to lengthen a range that is not within one mapping. Otherwise it
    // refuses because more follows, or adds a page that nothing uses.
    let is_one_mapping = || unsafe {
        let outcome = syscall(libc::SYS_mremap, [start, bytes, bytes + page, 0]);
        if outcome.is_ok() {
            Linux.unmap(start + bytes, page);
        }
        outcome != Err(Errno(libc::EFAULT))
    };
    if bytes == page || is_one_mapping() {
        return can_write(start);
    }
    let half = (bytes / 2).next_multiple_of(page);
    is_writable(start, half) && is_writable(start + half, bytes - half)
}

impl Os for Linux {
    #[inline]
    fn page_size(&self) -> usize {
        page_size()
    }

    fn map(&self, hint: usize, bytes: usize, align: usize, commit: Commit) -> Option<usize> {
        let bytes = bytes.checked_next_multiple_of(page_size())?;
        let start = map_anywhere(hint, bytes, commit)?;
        if start.is_multiple_of(align) {
            return Some(start);
        }
        // SAFETY: mapped just now and never handed out.
        unsafe { self.unmap(start, bytes) };
        // Keep the highest aligned part: the kernel maps downward, so the next one adjoins it.
        let slack = align - page_size();
        let padded = map_anywhere(0, bytes.checked_add(slack)?, commit)?;
        let start = (padded + slack) & !(align - 1);
        // SAFETY: the unused ends of the mapping made just now.
        unsafe { trim(padded..padded + bytes + slack, start..start + bytes) };
        Some(start)
    }

    /// Parts join only if they share the kernel's record of anonymous pages, which the first write makes. Linux 6.12
    /// does not even join a written part to an unwritten one. So this writes to a page that it adds for a moment.
    fn let_parts_rejoin(&self, end: usize, commit: Commit) {
        if let Some(page) = map_anywhere(end, page_size(), commit) {
            // SAFETY: mapped just now and never handed out.
            unsafe {
                (page as *mut u8).write_volatile(0);
                self.unmap(page, page_size());
            }
        }
    }

    unsafe fn unmap(&self, start: usize, bytes: usize) -> bool {
        // SAFETY: the caller gives the range up.
        unsafe { syscall(libc::SYS_munmap, [start, bytes]) }.is_ok()
    }

    unsafe fn drop_pages(&self, pages: Range<usize>, advice: Advice) -> bool {
        let (start, bytes) = (pages.start, pages.len());
        // SAFETY: the caller gives the contents up, and with them any lock on this range alone.
        unsafe {
            let by_libc = |advice| through_libc(|| libc::madvise(start as *mut _, bytes, advice) as isize);
            unlocking(start, bytes, || match advice {
                Advice::DropDirectly => advise(start, bytes, libc::MADV_DONTNEED),
                Advice::Drop => by_libc(libc::MADV_DONTNEED),
                Advice::DropLazily => by_libc(libc::MADV_FREE),
            })
        }
    }

    unsafe fn return_mapping(&self, start: usize, bytes: usize) -> bool {
        // SAFETY: the caller gives the range up.
        through_libc(|| unsafe { libc::munmap(start as *mut _, bytes) } as isize).is_ok()
    }

    fn heeds_releases(&self) -> bool {
        // Threads that ask at once have a mark each, and the page goes the same way as the heap's.
        static TURN: AtomicUsize = AtomicUsize::new(0);
        let page = scratch_page();
        let mark = &page[TURN.fetch_add(1, Ordering::Relaxed) % page.len()];
        mark.store(1, Ordering::Relaxed);
        // SAFETY: the page holds only marks.
        let release =
            || unsafe { libc::madvise(page.as_ptr() as *mut _, page.len(), libc::MADV_DONTNEED) } as isize;
        through_libc(release).is_err() || mark.load(Ordering::Relaxed) == 0
    }

    unsafe fn lengthen(&self, mapping: Range<usize>, bytes: usize, align: usize) -> Option<usize> {
        // SAFETY: as the caller promises.
        unsafe { remap(&mapping, bytes, 0).or_else(|| lengthen_anywhere(mapping, bytes, align)) }
    }

    fn collapse_huge(&self, start: usize, bytes: usize) {
        const MADV_COLLAPSE: i32 = 25;
        // SAFETY: this advice changes no contents. Kernels before 6.1 refuse it.
        let _ = unsafe { advise(start, bytes, MADV_COLLAPSE) };
    }

    fn populate(&self, pages: Range<usize>) -> bool {
        const MADV_POPULATE_WRITE: i32 = 23;
        // SAFETY: this advice changes no contents. Kernels before 5.14 refuse it.
        unsafe { advise(pages.start, pages.len(), MADV_POPULATE_WRITE) }.is_ok()
    }

    fn split_huge(&self, start: usize, bytes: usize) {
        // SAFETY: this advice changes no contents.
        let _ = unsafe { advise(start, bytes, libc::MADV_COLD) };
    }

    fn reset_advice(&self, start: usize, bytes: usize) {
        const MADV_GUARD_REMOVE: i32 = 103;
        for advice in [MADV_GUARD_REMOVE, libc::MADV_DOFORK, libc::MADV_KEEPONFORK, libc::MADV_DODUMP] {
            // SAFETY: this advice changes no contents.
            let _ = unsafe { advise(start, bytes, advice) };
        }
        // Only a program that has called `mprotect` itself is sure to allow that call.
        if bytes > 0 && !is_writable(start, bytes) {
            let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
            // SAFETY: this only gives the heap's pages the access that they were mapped with.
            let _ = unsafe { syscall(libc::SYS_mprotect, [start, bytes, access]) };
        }
    }

    fn limits_address_space(&self) -> bool {
        // Asking for the limit is a call that a program's seccomp filter need not allow.
        const PLENTY: usize = 1 << 40;
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE) as usize;
        // SAFETY: the mapping replaces nothing, and nothing uses it.
        unsafe {
            let start = syscall(libc::SYS_mmap, [0, PLENTY, libc::PROT_NONE as usize, flags, usize::MAX, 0]);
            !start.is_ok_and(|start| self.unmap(start, PLENTY))
        }
    }

    fn now(&self) -> Duration {
        clock::now()
    }

    fn process_time(&self) -> Duration {
        clock::process_time()
    }

    fn fences_under_way(&self) -> usize {
        crate::system::membarrier::fences_under_way()
    }

    fn advise_huge(&self, start: usize, bytes: usize, huge: bool) {
        // SAFETY: this advice changes no contents. A kernel without huge pages refuses it.
        let _ =
            unsafe { advise(start, bytes, if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE }) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_relocation_keeps_the_source_and_unmaps_the_destination() {
        // Far from where the kernel puts other tests' mappings.
        let map =
            |hint, bytes| Linux.map(hint, bytes, page_size(), Commit::Lazy).map(|at| at..at + bytes).unwrap();
        let (from, to) = (map(1 << 40, 4 * page_size()), map(2 << 40, 8 * page_size()));
        // SAFETY: both mappings are this test's. The kernel does not grow one that is split in two.
        unsafe {
            (from.start as *mut u32).write(7);
            assert_eq!(libc::madvise(from.start as *mut _, page_size(), libc::MADV_DONTDUMP), 0);
            assert!(!relocate(from.clone(), to.clone()));
        }
        assert_eq!((word_holds(from.start, 7), word_holds(to.start + page_size(), 0)), (Some(true), None));
    }

    #[test]
    fn a_protected_page_is_found_wherever_it_lies() {
        let (page, count) = (page_size(), 11);
        let start = Linux.map(0, count * page, page, Commit::Lazy).unwrap();
        for (first, pages) in (0..count).map(|first| (first, 1)).chain([(0, count), (3, 8)]) {
            for access in [libc::PROT_NONE, libc::PROT_READ] {
                assert!(is_writable(start, count * page));
                // SAFETY: the mapping is this test's.
                let outcome =
                    unsafe { libc::mprotect((start + first * page) as *mut _, pages * page, access) };
                assert_eq!(outcome, 0);
                assert!(!is_writable(start, count * page), "{pages} from {first}");
                Linux.reset_advice(start, count * page);
            }
        }
    }

    #[test]
    fn a_mapping_that_the_kernel_places_keeps_its_contents_and_is_aligned() {
        let (bytes, align) = (5 * page_size(), 64 << 20);
        let start = Linux.map(0, bytes, page_size(), Commit::Lazy).unwrap();
        // SAFETY: the mapping is this test's.
        unsafe {
            (start as *mut u8).write_bytes(7, bytes);
            let start = lengthen_anywhere(start..start + bytes, 2 * bytes, align).unwrap();
            assert!(start.is_multiple_of(align));
            assert_eq!(core::slice::from_raw_parts(start as *const u8, bytes), vec![7; bytes]);
        }
    }
}
