//! CPU ids.

use super::file::find_in_lines;
use super::relaxed::Word;
use super::syscall::{Errno, syscall};

/// The most CPUs that an x86_64 kernel can be built for.
const MOST_CPUS: usize = 8192;

/// A logical CPU, as the kernel numbers them. The numbers may have gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuId(pub u32);

impl CpuId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub fn group(self) -> CpuGroup {
        CpuGroup::wrapping(self.index())
    }

    /// Where the calling thread ran a moment ago; only a hint.
    #[inline]
    pub fn current() -> Self {
        // SAFETY: no arguments. It reads the rseq area or the vDSO.
        Self(unsafe { libc::sched_getcpu() }.max(0) as u32)
    }
}

/// CPUs that share a part of the middle layer: one alone, unless there are more than groups. Its
/// number is always below [`Self::COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct CpuGroup(u8);

// SAFETY: one byte.
unsafe impl Word for CpuGroup {}

impl CpuGroup {
    pub const COUNT: usize = 64;
    pub const FIRST: Self = Self(0);

    #[inline]
    pub fn wrapping(number: usize) -> Self {
        Self((number % Self::COUNT) as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self::wrapping)
    }
}

/// One more than the highest id that a CPU can ever have here, online or not.
pub fn id_bound() -> usize {
    let listed = find_in_lines(format_args!("/sys/devices/system/cpu/possible"), bound_of_list);
    let from_mask = || affinity_mask_bytes(0).ok().map(|bytes| bytes * 8);
    listed.or_else(from_mask).unwrap_or(MOST_CPUS).clamp(1, MOST_CPUS)
}

fn bound_of_list(list: &str) -> Option<usize> {
    list.trim().rsplit([',', '-']).next()?.parse::<usize>().ok()?.checked_add(1)
}

/// The size of the kernel's CPU masks, learnt by asking for the affinity of thread `tid`.
pub fn affinity_mask_bytes(tid: usize) -> Result<usize, Errno> {
    let mut mask = [0u8; MOST_CPUS / 8];
    // SAFETY: the kernel writes at most the length of `mask`.
    unsafe { syscall(libc::SYS_sched_getaffinity, [tid, mask.len(), mask.as_mut_ptr() as usize]) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_follows_the_highest_id_and_not_the_count() {
        assert_eq!(bound_of_list("0"), Some(1));
        assert_eq!(bound_of_list("0-63"), Some(64));
        assert_eq!(bound_of_list("0-3,8,16-19"), Some(20));
        assert_eq!(bound_of_list(""), None);
    }

    #[test]
    fn the_affinity_mask_covers_every_possible_cpu() {
        assert!(affinity_mask_bytes(0).unwrap() * 8 >= id_bound());
    }
}
