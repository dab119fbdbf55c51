//! Reading and writing the bytes of blocks.

use core::ops::Range;
use core::time::Duration;

use super::SMALLEST_PAGE;
use crate::system::clock;
use crate::system::syscall::word_holds;

/// The allocator's own reads and writes of a block's bytes. Each can make a page resident, so a fake kernel sees
/// them too.
pub trait Access {
    /// Whether the four aligned bytes at `address` hold `value`; `None` if they cannot be read. It cannot fault.
    fn word_holds(&self, address: usize, value: u32) -> Option<bool> {
        word_holds(address, value)
    }

    /// # Safety
    /// The caller alone uses the bytes, here and below. Addresses are aligned to 8.
    #[inline]
    unsafe fn load(&self, address: usize) -> u64 {
        // SAFETY: as the caller promises. A volatile read takes whatever bits an earlier block left.
        unsafe { (address as *const u64).read_volatile() }
    }

    /// # Safety
    /// As for [`Access::load`].
    #[inline]
    unsafe fn store(&self, address: usize, value: u64) {
        // SAFETY: as the caller promises.
        unsafe { (address as *mut u64).write_volatile(value) }
    }

    /// Whether the 4 KiB from `address` on are zero.
    ///
    /// # Safety
    /// As for [`Access::load`].
    #[inline]
    unsafe fn is_clear(&self, address: usize) -> bool {
        // SAFETY: as the caller promises.
        (0..SMALLEST_PAGE / 8).all(|word| unsafe { self.load(address + 8 * word) } == 0)
    }

    /// # Safety
    /// The caller alone uses the range.
    #[inline]
    unsafe fn clear(&self, range: Range<usize>) {
        // SAFETY: as the caller promises.
        unsafe { (range.start as *mut u8).write_bytes(0, range.len()) }
    }

    /// # Safety
    /// The caller alone uses both ranges, which do not overlap.
    #[inline]
    unsafe fn copy(&self, from: usize, to: usize, bytes: usize) {
        // SAFETY: as the caller promises.
        unsafe { (to as *mut u8).copy_from_nonoverlapping(from as *const u8, bytes) }
    }

    /// Writes a zero word, and says how long that took.
    ///
    /// # Safety
    /// As for [`Access::load`].
    unsafe fn time_touch(&self, address: usize) -> Duration {
        let before = clock::now();
        // SAFETY: as the caller promises.
        unsafe { self.store(address, 0) };
        clock::now().saturating_sub(before)
    }

    /// Writes a zero word, and says whether the kernel had to find a page for it. That goes by the time, since
    /// common seccomp filters kill a process for `mincore`.
    ///
    /// # Safety
    /// As for [`Access::load`].
    #[cold]
    unsafe fn touch_faults(&self, address: usize) -> bool {
        /// No machine enters the kernel and clears a page faster.
        const QUICKEST_FAULT: Duration = Duration::from_nanos(200);
        // SAFETY: as the caller promises.
        let [first, again] = [(); 2].map(|()| unsafe { self.time_touch(address) });
        first > again * 2 + QUICKEST_FAULT
    }
}
