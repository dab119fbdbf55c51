//! Address space and physical memory, from the kernel.

mod access;
mod linux;

use core::ops::Range;
use core::time::Duration;

pub use self::access::Access;
pub use self::linux::Linux;

pub use super::arch::LARGEST_PAGE;

/// The smallest page that a kernel has. The allocator notes what is resident in this unit.
pub const SMALLEST_PAGE: usize = 4096;
/// A transparent huge page, where pages are the smallest. Other kernels' are too large to ask for.
pub const HUGE_PAGE: usize = 2 << 20;

/// The running kernel's page.
#[inline]
pub fn page_size() -> usize {
    if LARGEST_PAGE == SMALLEST_PAGE {
        return SMALLEST_PAGE;
    }
    // SAFETY: it reads what the kernel passed to the process.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// How memory goes back to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// At once, by a system call of the allocator's own.
    DropDirectly,
    /// At once, through libc.
    Drop,
    /// Through libc, and only if the kernel needs the pages before they are next written.
    DropLazily,
}

/// Whether the kernel should check that it could back a whole mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// Address space set aside for later.
    Lazy,
    /// Memory that one caller asked for: an absurd size is refused.
    Checked,
}

/// What the layers above need of the kernel. A mapping starts on one of the kernel's pages, and its length is
/// rounded up to whole ones. A release is rounded inward, so it may be given any range.
///
/// Pages that the program has held leave by [`Os::return_pages`], [`Os::return_lazily`],
/// [`Os::return_mapping`] and [`Os::lengthen`]. Those go through libc, where RDMA libraries listen for them. A
/// listener may allocate, so their callers hold no lock. All other methods make the system call themselves.
pub trait Os: Sync + Access {
    /// The kernel's page: a power of two, from [`SMALLEST_PAGE`] to 64 KiB.
    fn page_size(&self) -> usize;

    /// The kernel's pages that lie wholly inside `range`; maybe none. Every release is rounded here, because the
    /// kernel rounds outward and would clear a neighbour's bytes.
    #[inline]
    fn whole_pages(&self, range: Range<usize>) -> Range<usize> {
        let mask = self.page_size() - 1;
        let start = (range.start + mask) & !mask;
        start..(range.end & !mask).max(start)
    }

    /// Maps zeroed memory, at `hint` if that is free, else anywhere aligned to `align`.
    fn map(&self, hint: usize, bytes: usize, align: usize, commit: Commit) -> Option<usize>;

    /// Makes sure that the parts of a new mapping, which has this `end`, join again after advice has divided it.
    fn let_parts_rejoin(&self, _end: usize, _commit: Commit) {}

    /// Removes a mapping. False leaves it as it was.
    ///
    /// # Safety
    /// The range came from [`Os::map`], and nothing uses it.
    unsafe fn unmap(&self, start: usize, bytes: usize) -> bool;

    /// Gives back the memory behind some of the kernel's pages. False if the kernel refuses.
    ///
    /// # Safety
    /// The range is [whole pages](Os::whole_pages) from [`Os::map`], and nothing needs their contents.
    unsafe fn drop_pages(&self, pages: Range<usize>, advice: Advice) -> bool;

    /// Gives back the whole pages of a range. Only after true do those read as zero.
    ///
    /// # Safety
    /// The range came from [`Os::map`], and nothing needs its contents.
    unsafe fn release(&self, start: usize, bytes: usize) -> bool {
        let pages = self.whole_pages(start..start + bytes);
        // SAFETY: as the caller promises.
        pages.is_empty() || unsafe { self.drop_pages(pages, Advice::DropDirectly) }
    }

    /// [`Os::release`], through libc.
    ///
    /// # Safety
    /// As for [`Os::release`].
    unsafe fn return_pages(&self, start: usize, bytes: usize) -> bool {
        let pages = self.whole_pages(start..start + bytes);
        // SAFETY: as the caller promises.
        pages.is_empty() || unsafe { self.drop_pages(pages, Advice::Drop) }
    }

    /// Lets the kernel take the whole pages of a range when it needs them. Until a page is written, it holds its
    /// old data or turns to zeroes.
    ///
    /// # Safety
    /// As for [`Os::release`].
    unsafe fn return_lazily(&self, range: Range<usize>) {
        let pages = self.whole_pages(range);
        // SAFETY: as the caller promises.
        _ = pages.is_empty() || unsafe { self.drop_pages(pages, Advice::DropLazily) };
    }

    /// [`Os::unmap`], through libc.
    ///
    /// # Safety
    /// As for [`Os::unmap`].
    unsafe fn return_mapping(&self, start: usize, bytes: usize) -> bool;

    /// False if the kernel, or a sandbox, reports that it released memory and does nothing.
    fn heeds_releases(&self) -> bool;

    /// Lengthens a mapping to `bytes` and keeps its contents. It stays where it is or moves to a
    /// multiple of `align`, which is given. `None` leaves it as it was.
    ///
    /// # Safety
    /// The range came from [`Os::map`], and the caller alone uses it.
    unsafe fn lengthen(&self, mapping: Range<usize>, bytes: usize, align: usize) -> Option<usize>;

    /// Has the kernel split a huge page that the range is a part of.
    fn split_huge(&self, start: usize, bytes: usize);

    /// Has the kernel put small pages together into huge ones, if it can.
    fn collapse_huge(&self, start: usize, bytes: usize);

    /// Faults in whole pages that read as zero, all in one call. False if the kernel cannot.
    fn populate(&self, pages: Range<usize>) -> bool;

    /// Makes whole pages writable and unguarded, and has them go to forked children and into core dumps, as new
    /// memory does.
    fn reset_advice(&self, start: usize, bytes: usize);

    /// Whether the process has a limit on its address space.
    fn limits_address_space(&self) -> bool;

    /// Time on the monotonic clock.
    fn now(&self) -> Duration;

    /// The CPU time that the process has used.
    fn process_time(&self) -> Duration;

    /// How many threads are waiting for a CPU to be fenced.
    fn fences_under_way(&self) -> usize;

    /// Asks for huge pages in a range, or forbids new ones. Those already there stay.
    fn advise_huge(&self, start: usize, bytes: usize, huge: bool);

    /// Returns a mapping. At the kernel's limit on mappings its address space is lost, but not its memory.
    ///
    /// # Safety
    /// As for [`Os::unmap`].
    unsafe fn discard(&self, mapping: Range<usize>) {
        let (start, bytes) = (mapping.start, mapping.len());
        // SAFETY: as the caller promises.
        let _ = unsafe { self.return_mapping(start, bytes) || self.return_pages(start, bytes) };
    }

    /// Maps memory for the allocator's own records. They are sparse, so huge pages are forbidden.
    fn map_metadata(&self, bytes: usize, align: usize) -> Option<usize> {
        let bytes = bytes.next_multiple_of(self.page_size());
        let start = self.map(0, bytes, align, Commit::Lazy)?;
        self.advise_huge(start, bytes, false);
        Some(start)
    }
}
