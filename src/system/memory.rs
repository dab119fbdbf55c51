//! Address space and physical memory, from the kernel.

use core::ops::Range;
use core::time::Duration;

use super::syscall::{syscall, thread_time, word_holds};

/// The kernel's page.
pub const OS_PAGE: usize = 4096;
/// A transparent huge page.
pub const HUGE_PAGE: usize = 2 << 20;

/// Whether the kernel should check that it could back a whole mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// Address space set aside for later.
    Lazy,
    /// Memory that one caller asked for: an absurd size is refused.
    Checked,
}

/// What the layers above need of the kernel. Addresses and lengths are multiples of [`OS_PAGE`].
pub trait Os: Sync {
    /// Maps zeroed memory, at `hint` if that is free, else anywhere aligned to `align`.
    fn map(&self, hint: usize, bytes: usize, align: usize, commit: Commit) -> Option<usize>;

    /// Removes a mapping. False leaves it as it was.
    ///
    /// # Safety
    /// The range came from [`Os::map`], and nothing uses it.
    unsafe fn unmap(&self, start: usize, bytes: usize) -> bool;

    /// Gives back the memory behind a range. Only after true does it read as zero.
    ///
    /// # Safety
    /// The range came from [`Os::map`], and nothing needs its contents.
    unsafe fn release(&self, start: usize, bytes: usize) -> bool;

    /// Replaces the mapping `to` with the pages of the shorter mapping `from`, without copying,
    /// and unmaps `from`. False leaves `from` as it was, and `to` unmapped.
    ///
    /// # Safety
    /// Both came from [`Os::map`], and the caller alone uses them.
    unsafe fn relocate(&self, from: Range<usize>, to: Range<usize>) -> bool;

    /// Asks for huge pages in a range, or forbids new ones. Those already there stay.
    fn advise_huge(&self, start: usize, bytes: usize, huge: bool);

    /// Writes a zero byte, and says how much of the thread's CPU time that took.
    ///
    /// # Safety
    /// The caller alone uses the byte.
    unsafe fn time_touch(&self, address: usize) -> Duration;

    /// Maps memory for the allocator's own records. They are sparse, so huge pages are forbidden.
    fn map_metadata(&self, bytes: usize, align: usize) -> Option<usize> {
        let bytes = bytes.next_multiple_of(OS_PAGE);
        let start = self.map(0, bytes, align, Commit::Lazy)?;
        self.advise_huge(start, bytes, false);
        Some(start)
    }
}

/// The real kernel.
#[derive(Clone, Copy)]
pub struct Linux;

fn map_anywhere(hint: usize, bytes: usize, commit: Commit) -> Option<usize> {
    let reserve = if commit == Commit::Lazy { libc::MAP_NORESERVE } else { 0 };
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | reserve) as usize;
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    // SAFETY: without `MAP_FIXED` a new mapping replaces nothing.
    unsafe { syscall(libc::SYS_mmap, [hint, bytes, access, flags, usize::MAX, 0]) }.ok()
}

impl Os for Linux {
    unsafe fn time_touch(&self, address: usize) -> Duration {
        let before = thread_time();
        // SAFETY: as the caller promises.
        unsafe { (address as *mut u8).write_volatile(0) };
        thread_time().saturating_sub(before)
    }

    fn map(&self, hint: usize, bytes: usize, align: usize, commit: Commit) -> Option<usize> {
        let start = map_anywhere(hint, bytes, commit)?;
        if start.is_multiple_of(align) {
            return Some(start);
        }
        // SAFETY: mapped just now and never handed out.
        unsafe { self.unmap(start, bytes) };
        // Keep the highest aligned part: the kernel maps downward, so the next one adjoins it.
        let slack = align - OS_PAGE;
        let padded = map_anywhere(0, bytes.checked_add(slack)?, commit)?;
        let start = (padded + slack) & !(align - 1);
        for (from, length) in [(padded, start - padded), (start + bytes, padded + slack - start)] {
            if length > 0 {
                // SAFETY: the unused ends of the mapping made just now.
                unsafe { self.unmap(from, length) };
            }
        }
        Some(start)
    }

    unsafe fn unmap(&self, start: usize, bytes: usize) -> bool {
        // SAFETY: the caller gives the range up.
        unsafe { syscall(libc::SYS_munmap, [start, bytes]) }.is_ok()
    }

    unsafe fn release(&self, start: usize, bytes: usize) -> bool {
        // Not `MADV_FREE`: that leaves the resident size as it is, and the contents unknown.
        // SAFETY: the caller gives the contents up.
        unsafe { syscall(libc::SYS_madvise, [start, bytes, libc::MADV_DONTNEED as usize]) }.is_ok()
    }

    unsafe fn relocate(&self, from: Range<usize>, to: Range<usize>) -> bool {
        let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as usize;
        // A kernel that refuses may have unmapped `to` first, and another thread may have mapped
        // something there since. A mark that nobody else would write tells which.
        let mark = (to.start as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 0x1_0000_0001;
        // SAFETY: the caller owns both mappings, and `to` is unmapped only while it still is that one.
        unsafe {
            (to.start as *mut u64).write_volatile(mark);
            let moved =
                syscall(libc::SYS_mremap, [from.start, from.len(), to.len(), flags, to.start]).is_ok();
            let holds = |offset, half| word_holds(to.start + offset, half) == Some(true);
            if !moved && holds(0, mark as u32) && holds(4, (mark >> 32) as u32) {
                self.unmap(to.start, to.len());
            }
            moved
        }
    }

    fn advise_huge(&self, start: usize, bytes: usize, huge: bool) {
        let advice = if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: this advice changes no contents. A kernel without huge pages refuses it.
        let _ = unsafe { syscall(libc::SYS_madvise, [start, bytes, advice as usize]) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_relocation_keeps_the_source_and_unmaps_the_destination() {
        // Far from where the kernel puts other tests' mappings.
        let map =
            |hint, bytes| Linux.map(hint, bytes, OS_PAGE, Commit::Lazy).map(|at| at..at + bytes).unwrap();
        let (from, to) = (map(1 << 40, 4 * OS_PAGE), map(2 << 40, 8 * OS_PAGE));
        // SAFETY: both mappings are this test's. The kernel does not grow one that is split in two.
        unsafe {
            (from.start as *mut u32).write(7);
            assert_eq!(libc::madvise(from.start as *mut _, OS_PAGE, libc::MADV_DONTDUMP), 0);
            assert!(!Linux.relocate(from.clone(), to.clone()));
        }
        assert_eq!((word_holds(from.start, 7), word_holds(to.start + OS_PAGE, 0)), (Some(true), None));
    }
}
