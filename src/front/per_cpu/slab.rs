//! The memory that the critical sections work on, and how a thread gets it to itself.
//!
//! Each class of a slab is a stack of pointers: `floor <= current <= end`. The slab's *name* is the
//! one CPU on which sections may use it. They write only `current` and the slots above it.
//!
//! The holder of the slab's lock may raise an `end` at any time. For anything else it *closes* the
//! slab: it clears the name, and then makes sure that no section which saw the old name is still
//! running. The kernel aborts a section whose thread loses its CPU, so that is already so if the
//! closing thread runs on that CPU. Otherwise it takes a fence. The name is stored last when the slab
//! opens and sections load it first, so they see all that was done while it was closed.
//!
//! `model` checks this protocol in every interleaving.

use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release, SeqCst};
use core::sync::atomic::{AtomicUsize, compiler_fence};

use super::capacity::Capacities;
use crate::metadata::batch::Object;
use crate::metadata::per_arena::Mapped;
use crate::metadata::size_class::{ArrayLayout, PerClass, SizeClass, count_per_class};
use crate::system::cpus::CpuId;
use crate::system::local::SlabHead;
use crate::system::lock::Lock;
use crate::system::lock_order::rank;

pub const NAME: usize = offset_of!(Slab, head.name);
pub const ABORTS: usize = offset_of!(Slab, head.aborts);
pub const CURRENT: usize = offset_of!(Slab, current);
pub const FLOOR: usize = offset_of!(Slab, floor);
pub const END: usize = offset_of!(Slab, end);

/// The arrays that follow a slab in its mapping, which are enough for a stream. A class that needs
/// more moves to a *long* array in a mapping of its own.
pub static SHORT_ARRAYS: ArrayLayout = ArrayLayout::new(count_per_class!(|class| 2 * class.batch()));

const SLOT: usize = size_of::<Object>();
/// The words below an array that sections read.
const WORDS_BELOW: usize = 2;

/// What the slab's lock guards. All zeroes is the starting state.
pub struct Ledger {
    /// One more than the CPU on which sections may be running, or zero. The name is that or none.
    holder: u32,
    /// The name was cleared without closing the slab, so that its next use misses.
    pub suspended: bool,
    pub capacities: Capacities,
    /// Each class's long array, or zero. One stays mapped once it is made.
    pub long_arrays: PerClass<usize>,
}

rank!(Ledger, Slab);

impl Ledger {
    pub fn holder(&self) -> Option<CpuId> {
        self.holder.checked_sub(1).map(CpuId)
    }
}

/// One arena's cache.
#[repr(C, align(64))]
pub struct Slab {
    head: SlabHead,
    /// Just above each class's top pointer. All three are zero for [`SizeClass::NONE`].
    current: PerClass<AtomicUsize>,
    /// Each class's array. The words below it hold zero or its own address.
    floor: PerClass<AtomicUsize>,
    /// Just above the last slot that each class may use.
    end: PerClass<AtomicUsize>,
    pub ledger: Lock<Ledger>,
}

// SAFETY: atomics, and a free lock around integers and flags.
unsafe impl Mapped for Slab {
    const BYTES: usize = size_of::<Self>() + SHORT_ARRAYS.bytes();

    fn prepare(&self) {
        self.head.name.store(SlabHead::NO_NAME, Unordered);
        SizeClass::all().for_each(|class| self.set_stack(class, self.short_array(class), 0, 0));
    }
}

impl Slab {
    /// What a thread remembers, and sections take.
    #[inline]
    pub fn head(&self) -> *const SlabHead {
        core::ptr::from_ref(self).cast()
    }

    #[inline]
    pub fn is_named(&self, cpu: CpuId) -> bool {
        self.head.name.load(Acquire) == cpu.0
    }

    pub fn aborts(&self) -> [u64; SlabHead::KINDS_OF_SECTION] {
        self.head.aborts()
    }

    pub fn short_array(&self, class: SizeClass) -> usize {
        self.head().addr() + size_of::<Self>() + SHORT_ARRAYS.offset(class)
    }

    #[inline]
    pub fn array(&self, class: SizeClass) -> usize {
        self.floor[class].load(Unordered)
    }

    fn set_stack(&self, class: SizeClass, array: usize, length: usize, capacity: usize) {
        self.floor[class].store(array, Unordered);
        self.end[class].store(array + capacity * SLOT, Unordered);
        self.current[class].store(array + length * SLOT, Release);
    }

    /// The objects that a class held a moment ago. Without the lock it is only a hint.
    #[inline]
    pub fn length(&self, class: SizeClass) -> usize {
        self.current[class].load(Unordered).saturating_sub(self.array(class)) / SLOT
    }

    /// The capacity that a class had a moment ago. Without the lock it is only a hint.
    #[inline]
    pub fn capacity(&self, class: SizeClass) -> usize {
        self.end[class].load(Unordered).saturating_sub(self.array(class)) / SLOT
    }

    /// Whether an object that the caller is freeing lies on top of a real class already.
    #[inline]
    pub fn has_on_top(&self, class: SizeClass, object: Object) -> bool {
        let top = (self.current[class].load(Acquire) - SLOT) as *mut usize;
        // SAFETY: the word is a slot or the one before an array, and those stay mapped. Since `current`
        // was read it has held no object that was not free, so a match is never false.
        unsafe { AtomicUsize::from_ptr(top) }.load(Unordered) == object.addr().get()
    }

    /// # Safety
    /// The caller holds the lock. `capacity` fits the class's array, and is at least what it was.
    #[inline]
    pub unsafe fn raise(&self, class: SizeClass, capacity: usize) {
        let array = self.array(class);
        for below in 1..=WORDS_BELOW {
            // Prefetching null would walk the page tables each time.
            // SAFETY: these words are the array's own, and sections only read them.
            unsafe { AtomicUsize::from_ptr((array - below * SLOT) as *mut usize) }.store(array, Unordered);
        }
        self.end[class].store(array + capacity * SLOT, Release);
    }

    /// Makes sections that start from now on miss, until the slab is next handed to a CPU. Those under
    /// way may still commit. `ledger` is this slab's.
    pub fn suspend(&self, ledger: &mut Ledger) {
        if ledger.holder().is_some() {
            ledger.suspended = true;
            self.head.name.store(SlabHead::NO_NAME, Release);
        }
    }

    /// Closes the slab, unless `quiet` fails for its holder.
    ///
    /// # Safety
    /// `ledger` is this slab's. `quiet` gives true only if every section that started on that CPU
    /// before the call has committed, or will be aborted.
    pub unsafe fn close<'a>(
        &'a self,
        ledger: &'a mut Ledger,
        quiet: impl FnOnce(CpuId) -> bool,
    ) -> Option<Closed<'a>> {
        self.head.name.store(SlabHead::NO_NAME, Unordered);
        compiler_fence(SeqCst);
        let is_quiet = ledger.holder().is_none_or(quiet);
        compiler_fence(SeqCst);
        // Dropping it puts the name back.
        Some(Closed { slab: self, ledger }).filter(|_| is_quiet)
    }
}

/// A slab that no section can reach. It opens again when this is dropped.
pub struct Closed<'a> {
    pub slab: &'a Slab,
    pub ledger: &'a mut Ledger,
}

impl Closed<'_> {
    /// Says which CPU the slab opens for, if any.
    pub fn hand_to(&mut self, cpu: Option<CpuId>) {
        (self.ledger.holder, self.ledger.suspended) = (cpu.map_or(0, |cpu| cpu.0 + 1), false);
    }

    /// Lowers a class to at most `length` objects and `capacity` slots, and gives the objects that it
    /// had beyond those.
    pub fn lower(&mut self, class: SizeClass, length: usize, capacity: usize) -> &[Object] {
        let (array, before) = (self.slab.array(class), self.slab.length(class));
        let capacity = capacity.min(self.ledger.capacities.of(class));
        let length = length.min(capacity).min(before);
        self.ledger.capacities.set(class, capacity);
        self.slab.set_stack(class, array, length, capacity);
        // SAFETY: these slots hold objects, and no section can reach them while `self` is borrowed.
        unsafe { core::slice::from_raw_parts((array as *const Object).add(length), before - length) }
    }

    /// Moves a class to another array.
    ///
    /// # Safety
    /// The array is this class's alone, holds its capacity, follows [`WORDS_BELOW`] words of its own,
    /// and stays mapped.
    pub unsafe fn move_to(&mut self, class: SizeClass, array: usize) {
        let length = self.slab.length(class);
        // SAFETY: as the caller promises, and no section can reach either array.
        unsafe { (array as *mut Object).copy_from(self.slab.array(class) as *const Object, length) };
        self.slab.set_stack(class, array, length, self.ledger.capacities.of(class));
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        if let Some(cpu) = self.ledger.holder().filter(|_| !self.ledger.suspended) {
            self.slab.head.name.store(cpu.0, Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use memoffset::span_of;

    use super::*;

    #[test]
    fn the_assembly_sees_a_head_and_three_arrays_of_words() {
        assert_eq!((offset_of!(Slab, head), NAME), (0, 0));
        assert_eq!(span_of!(Slab, current), CURRENT..CURRENT + 808);
        assert_eq!(span_of!(Slab, floor), FLOOR..FLOOR + 808);
        assert_eq!(span_of!(Slab, end), END..END + 808);
    }
}
