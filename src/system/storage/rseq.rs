//! The binding to restartable sequences: finding libc's registration, or making one.

use core::mem::offset_of;

use crate::system::arch::sections::{self, SIGNATURE};
use crate::system::arch::{VDSO_GETCPU, thread_pointer};
use crate::system::cpus::CpuId;
use crate::system::late_symbols::{RSEQ_OFFSET, RSEQ_SIZE};
use crate::system::relaxed::Relaxed;
use crate::system::syscall::syscall;
use crate::system::vdso::kernel_version;

pub const CPU_ID_OFFSET: usize = offset_of!(Area, cpu_id);
pub const SECTION_OFFSET: usize = offset_of!(Area, rseq_cs);

const UNREGISTER: usize = 1;

/// The kernel's `struct rseq`. The allocator writes `rseq_cs` and nothing else.
#[repr(C, align(32))]
pub struct Area {
    cpu_id_start: Relaxed<u32>,
    /// Negative unless the area is registered.
    cpu_id: Relaxed<i32>,
    rseq_cs: Relaxed<u64>,
    later_fields: [Relaxed<u32>; 4],
}

impl Area {
    /// An area on which every section misses.
    pub const fn unregistered() -> Self {
        Self {
            cpu_id_start: Relaxed::new(0),
            cpu_id: Relaxed::new(-1),
            rseq_cs: Relaxed::new(0),
            later_fields: [const { Relaxed::new(0) }; 4],
        }
    }

    /// Where the area's thread ran a moment ago. Above every real id if it is not registered.
    #[inline]
    pub fn cpu(&self) -> CpuId {
        CpuId(self.cpu_id.get() as u32)
    }

    pub fn is_registered(&self) -> bool {
        self.cpu_id.get() >= 0
    }

    /// Registers the area for the calling thread, unless the kernel refuses.
    ///
    /// # Safety
    /// The area stays in place until this thread unregisters it or ends, and no other thread runs
    /// a section on it.
    pub unsafe fn register(&self) -> bool {
        self.rseq_cs.set(0);
        // SAFETY: the caller keeps the area alive for as long as the kernel writes to it.
        unsafe { syscall(libc::SYS_rseq, self.arguments(0)) }.is_ok()
    }

    /// Ends the calling thread's registration. False means that the kernel still writes here.
    pub fn unregister(&self) -> bool {
        // SAFETY: the kernel refuses unless this very area is the thread's registered one.
        !self.is_registered() || unsafe { syscall(libc::SYS_rseq, self.arguments(UNREGISTER)) }.is_ok()
    }

    fn arguments(&self, flags: usize) -> [usize; 4] {
        [core::ptr::from_ref(self) as usize, size_of::<Self>(), flags, SIGNATURE as usize]
    }
}

/// The area that libc registered for the calling thread, as glibc does from 2.35 on. It lives as
/// long as the thread, and belongs to it alone.
pub fn libc_area() -> Option<&'static Area> {
    let (offset, size) = (RSEQ_OFFSET.address() as *const isize, RSEQ_SIZE.address() as *const u32);
    // SAFETY: each symbol is null or one of libc's constants. With a size other than zero, libc
    // keeps an area at that offset from every thread pointer.
    let area = unsafe {
        size.as_ref().filter(|&&size| size != 0)?;
        &*(thread_pointer().wrapping_add_signed(*offset.as_ref()?) as *const Area)
    };
    area.is_registered().then_some(area)
}

/// Where the calling thread ran a moment ago, for one whose own area does not say. libc's area saves a
/// system call where the vDSO cannot.
#[inline]
pub fn cpu_by_other_means() -> CpuId {
    VDSO_GETCPU.is_none().then(libc_area).flatten().map_or_else(CpuId::current, Area::cpu)
}

/// Why sections would be unsafe on the running kernel, if they would.
pub fn kernel_fault() -> Option<&'static str> {
    sections::kernel_fault(kernel_version)
}

/// Whether the calling thread has, or could have, a registered area.
pub fn is_available() -> bool {
    static PROBE: Area = Area::unregistered();
    // SAFETY: the area is static, and no section ever runs on it.
    libc_area().is_some() || (unsafe { PROBE.register() } && PROBE.unregister())
}

#[cfg(test)]
mod tests {
    use super::*;
    use memoffset::span_of;

    #[test]
    fn the_area_is_laid_out_as_the_kernels() {
        assert_eq!(span_of!(Area, cpu_id_start), 0..4);
        assert_eq!(span_of!(Area, cpu_id), 4..8);
        assert_eq!(span_of!(Area, rseq_cs), 8..16);
        assert_eq!((size_of::<Area>(), align_of::<Area>()), (32, 32));
    }
}
