//! The memory that the critical sections work on.
//!
//! Each class of a slab is a stack of pointers: `start <= current <= end`. Who writes what:
//!
//! - `current`: a section on the slab's CPU; or the holder of the slab's lock while the class is
//!   closed and the CPU has been fenced since.
//! - `floor` and `end`: the holder of the slab's lock. It raises `end` from any CPU, but lowers it
//!   only in a section, since `current` may be rising to meet it.
//!
//! Zero in `floor` and `end` closes a class, so an untouched slab is both empty and full. Sections
//! load the limit before `current` and x86 keeps loads in order, so one that sees a limit reopened
//! also sees the `current` that was stored before it.

use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::capacity::Capacities;
use crate::metadata::batch::Object;
use crate::metadata::size_class::{ArrayLayout, PerClass, SizeClass};
use crate::system::cpus::CpuId;
use crate::system::lock::Lock;

pub const SLAB_SHIFT: u32 = 13;
pub const CURRENT: usize = offset_of!(Slab, current);
pub const FLOOR: usize = offset_of!(Slab, floor);
pub const END: usize = offset_of!(Slab, end);
pub const BOUND: usize = offset_of!(Gate, bound);
pub const SLABS: usize = offset_of!(Gate, slabs);
pub const ABORTS: usize = offset_of!(Gate, aborts);

/// The largest capacity of each class.
pub static ARRAYS: ArrayLayout = ArrayLayout::new(8 << 20, 32, 2048, 1 << 20);

const SLOT: usize = size_of::<Object>();

/// One CPU's cache. All zeroes is a slab that was never used.
#[repr(C, align(8192))]
pub struct Slab {
    /// Just above each class's top pointer.
    current: PerClass<AtomicUsize>,
    /// The complement of the address of each class's array.
    floor: PerClass<AtomicUsize>,
    /// Just above the last slot that each class may use.
    end: PerClass<AtomicUsize>,
    /// The block of pointer arrays, or zero. Until it is set, the lock is not used.
    arrays: AtomicUsize,
    pub capacities: Lock<Capacities>,
}

const _: () = assert!(size_of::<Slab>() == 1 << SLAB_SHIFT);

impl Slab {
    #[inline]
    pub fn is_populated(&self) -> bool {
        self.arrays.load(Acquire) != 0
    }

    pub fn arrays(&self) -> usize {
        self.arrays.load(Acquire)
    }

    /// Gives an unused slab its pointer arrays. Every class stays closed.
    ///
    /// # Safety
    /// `arrays` is a mapping of `ARRAYS.bytes()` for this slab alone, and nobody else populates it.
    pub unsafe fn populate(&self, arrays: usize) {
        for class in SizeClass::all() {
            self.current[class].store(arrays + ARRAYS.offset(class), Unordered);
        }
        self.arrays.store(arrays, Release);
    }

    #[inline]
    fn start(&self, class: SizeClass) -> usize {
        self.arrays.load(Unordered) + ARRAYS.offset(class)
    }

    /// The objects that a class of a populated slab held a moment ago.
    #[inline]
    pub fn length(&self, class: SizeClass) -> usize {
        (self.current[class].load(Unordered) - self.start(class)) / SLOT
    }

    /// The capacity that a class of a populated slab had a moment ago; zero while it is closed.
    #[inline]
    pub fn capacity(&self, class: SizeClass) -> usize {
        self.end[class].load(Unordered).saturating_sub(self.start(class)) / SLOT
    }

    /// Opens a class, or raises its capacity.
    ///
    /// # Safety
    /// The caller holds the lock. `capacity` fits the array and is at least the class's length,
    /// which means at least the old capacity unless the class is closed and fenced.
    #[inline]
    pub unsafe fn open(&self, class: SizeClass, capacity: usize) {
        debug_assert!(capacity <= ARRAYS.capacity(class));
        self.floor[class].store(!self.start(class), Release);
        self.end[class].store(self.start(class) + capacity * SLOT, Release);
    }

    /// Makes sections that start from now on miss. The caller holds the lock.
    pub fn close(&self, class: SizeClass) {
        self.floor[class].store(0, Release);
        self.end[class].store(0, Release);
    }

    /// Empties a class. The objects stay readable until the class is opened again.
    ///
    /// # Safety
    /// The caller holds the lock, closed the class, and then fenced the slab's CPU.
    pub unsafe fn take_all(&self, class: SizeClass) -> &[Object] {
        let length = self.length(class);
        self.current[class].store(self.start(class), Unordered);
        // SAFETY: the slots below `current` hold objects, and no section can reach them.
        unsafe { core::slice::from_raw_parts(self.start(class) as *const Object, length) }
    }
}

/// The kinds of section.
#[derive(Clone, Copy, Debug)]
pub enum Section {
    Pop,
    Push,
    PopBatch,
    PushBatch,
    Shrink,
}

#[repr(align(64))]
struct AbortCounts([AtomicU64; Section::Shrink as usize + 1]);

/// How sections find the slabs. While its bound is zero, they all miss.
#[repr(C)]
pub struct Gate {
    slabs: AtomicUsize,
    bound: AtomicU32,
    aborts: AbortCounts,
}

impl Gate {
    pub const fn closed() -> Self {
        let aborts = AbortCounts([const { AtomicU64::new(0) }; Section::Shrink as usize + 1]);
        Self { slabs: AtomicUsize::new(0), bound: AtomicU32::new(0), aborts }
    }

    /// Lets sections in. A gate only ever leads to one set of slabs.
    pub fn open(&self, slabs: &'static [Slab]) {
        debug_assert!([0, slabs.as_ptr().addr()].contains(&self.slabs.load(Unordered)) || slabs.is_empty());
        if !slabs.is_empty() {
            self.slabs.store(slabs.as_ptr().addr(), Unordered);
            self.bound.store(slabs.len() as u32, Release);
        }
    }

    /// Makes sections that start from now on miss. Those under way stay valid.
    #[cfg(feature = "profiling")]
    pub fn close(&self) {
        self.bound.store(0, Release);
    }

    #[inline]
    pub fn slabs(&self) -> &'static [Slab] {
        match self.bound.load(Acquire) {
            0 => &[],
            // SAFETY: these are the parts of the slice that `open` was given.
            bound => unsafe {
                core::slice::from_raw_parts(self.slabs.load(Unordered) as *const Slab, bound as usize)
            },
        }
    }

    #[inline]
    pub fn slab(&self, cpu: CpuId) -> Option<&'static Slab> {
        self.slabs().get(cpu.index())
    }

    /// How often the kernel aborted a kind of section that came through this gate.
    pub fn aborts(&self, section: Section) -> u64 {
        self.aborts.0[section as usize].load(Unordered)
    }
}

#[cfg(test)]
mod tests {
    use memoffset::span_of;

    use super::*;

    #[test]
    fn the_assembly_sees_three_arrays_of_words_and_a_gate() {
        assert_eq!(span_of!(Slab, current), CURRENT..CURRENT + 808);
        assert_eq!(span_of!(Slab, floor), FLOOR..FLOOR + 808);
        assert_eq!(span_of!(Slab, end), END..END + 808);
        assert_eq!(span_of!(Gate, slabs), SLABS..SLABS + 8);
        assert_eq!(span_of!(Gate, bound), BOUND..BOUND + 4);
        assert_eq!(span_of!(Gate, aborts).start, 64, "aborts must not write the line that hits read");
    }
}
