//! The critical sections in `asm/`, as Rust functions.
//!
//! An area here is always the calling thread's own, or one that is not registered.

use core::arch::{asm, global_asm};

use super::slab::{self, Gate, Section, Slab};
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::SizeClass;
use crate::system::rseq::{self, Area};

/// Assembles `$text` with the macros of `section.s` in scope, and leaves no macro defined.
macro_rules! with_sections {
    ($assemble:ident, [$($text:expr),* $(,)?], purge [$($purge:literal),*], $($operands:tt)*) => {
        $assemble!(
            include_str!("../../../asm/section.s"),
            $($text,)*
            $(concat!(".purgem rseq_alloc_", $purge),)*
            ".purgem rseq_alloc_begin",
            ".purgem rseq_alloc_abort",
            SECTION = const rseq::SECTION_OFFSET,
            CPU_ID = const rseq::CPU_ID_OFFSET,
            SIGNATURE = const rseq::SIGNATURE,
            BOUND = const slab::BOUND,
            SLABS = const slab::SLABS,
            ABORTS = const slab::ABORTS,
            SLAB_SHIFT = const slab::SLAB_SHIFT,
            CURRENT = const slab::CURRENT,
            $($operands)*
        )
    };
}

macro_rules! symbol {
    ($name:literal) => {
        concat!(
            "rseq_alloc_v",
            env!("CARGO_PKG_VERSION_MAJOR"),
            "_",
            env!("CARGO_PKG_VERSION_MINOR"),
            "_",
            $name
        )
    };
}

macro_rules! define_functions {
    ($($name:literal),*) => {
        global_asm!(
            include_str!("../../../asm/section.s"),
            include_str!("../../../asm/pop.s"),
            include_str!("../../../asm/push.s"),
            include_str!("../../../asm/functions.s"),
            $(
                concat!("rseq_alloc_define_", $name, " ", symbol!($name)),
                concat!(".purgem rseq_alloc_define_", $name),
            )*
            ".irp name, begin, abort, pop, push, copy, function, function_end",
            ".purgem rseq_alloc_\\name",
            ".endr",
            SECTION = const rseq::SECTION_OFFSET,
            CPU_ID = const rseq::CPU_ID_OFFSET,
            SIGNATURE = const rseq::SIGNATURE,
            BOUND = const slab::BOUND,
            SLABS = const slab::SLABS,
            ABORTS = const slab::ABORTS,
            SLAB_SHIFT = const slab::SLAB_SHIFT,
            CURRENT = const slab::CURRENT,
            FLOOR = const slab::FLOOR,
            END = const slab::END,
            POP = const Section::Pop as usize,
            PUSH = const Section::Push as usize,
            POP_BATCH = const Section::PopBatch as usize,
            PUSH_BATCH = const Section::PushBatch as usize,
            SHRINK = const Section::Shrink as usize,
        );
    };
}
define_functions!("pop", "push", "pop_batch", "push_batch", "shrink");

#[expect(improper_ctypes, reason = "the assembly gets the offsets of the fields that it uses")]
unsafe extern "C" {
    #[link_name = symbol!("pop")]
    fn pop_function(gate: &Gate, area: &Area, class: usize) -> Option<Object>;
    #[link_name = symbol!("push")]
    fn push_function(gate: &Gate, area: &Area, class: usize, object: *mut u8) -> usize;
    #[link_name = symbol!("pop_batch")]
    fn pop_batch_function(gate: &Gate, area: &Area, class: usize, into: *mut Object, most: usize) -> usize;
    #[link_name = symbol!("push_batch")]
    fn push_batch_function(
        gate: &Gate,
        area: &Area,
        class: usize,
        from: *const Object,
        count: usize,
    ) -> usize;
    #[link_name = symbol!("shrink")]
    fn shrink_function(gate: &Gate, area: &Area, class: usize, slab: &Slab, most: usize) -> usize;
}

/// A debugger can step out of a function's abort, but not an inlined one's. The unit tests run the
/// form that ships.
const CALL_FUNCTIONS: bool = cfg!(all(debug_assertions, not(test)));

impl Gate {
    /// Takes an object from this CPU's slab.
    ///
    /// # Safety
    /// `area` is the calling thread's, or is not registered.
    #[inline(always)]
    pub unsafe fn pop(&self, area: &Area, class: SizeClass) -> Option<Object> {
        if CALL_FUNCTIONS {
            // SAFETY: as the caller promises.
            return unsafe { pop_function(self, area, class.index()) };
        }
        let object: *mut u8;
        // SAFETY: the gate leads to valid slabs, and the kernel keeps the section on one of them.
        unsafe {
            with_sections!(
                asm,
                [
                    include_str!("../../../asm/pop.s"),
                    "rseq_alloc_pop {object}, {class}, {area}, {gate}, {slab}, {slab:e}, {current}, 24f",
                    ".pushsection .text.unlikely.rseq_alloc_aborts, \"ax?\", @progbits",
                    "rseq_alloc_abort {gate}, {POP}",
                    "24: xor {object:e}, {object:e}",
                    "jmp 22b",
                    ".popsection",
                ],
                purge ["pop"],
                FLOOR = const slab::FLOOR,
                POP = const Section::Pop as usize,
                class = in(reg) class.index(),
                area = in(reg) area,
                gate = in(reg) self,
                object = out(reg) object,
                slab = out(reg) _,
                current = out(reg) _,
                options(nostack),
            );
        }
        Object::new(object)
    }

    /// Puts an object in this CPU's slab, if there is room.
    ///
    /// # Safety
    /// As for [`Self::pop`], and the caller gives up `object`, which is of this class.
    #[inline(always)]
    pub unsafe fn push(&self, area: &Area, class: SizeClass, object: *mut u8) -> bool {
        if CALL_FUNCTIONS {
            // SAFETY: as the caller promises.
            return unsafe { push_function(self, area, class.index(), object) } != 0;
        }
        // SAFETY: the gate leads to valid slabs, and the kernel keeps the section on one of them.
        // A block with a label can have no outputs, so the scratch registers are named.
        unsafe {
            with_sections!(
                asm,
                [
                    include_str!("../../../asm/push.s"),
                    "rseq_alloc_push {object}, {class}, {area}, {gate}, r9, r9d, r10, r11, {miss}",
                    ".pushsection .text.unlikely.rseq_alloc_aborts, \"ax?\", @progbits",
                    "rseq_alloc_abort {gate}, {PUSH}",
                    "jmp {miss}",
                    ".popsection",
                ],
                purge ["push"],
                END = const slab::END,
                PUSH = const Section::Push as usize,
                object = in(reg) object,
                class = in(reg) class.index(),
                area = in(reg) area,
                gate = in(reg) self,
                miss = label {
                    crate::system::hint::cold_path();
                    return false;
                },
                out("r9") _,
                out("r10") _,
                out("r11") _,
                options(nostack),
            );
        }
        true
    }

    /// Moves up to `most` objects from this CPU's slab to `batch`.
    ///
    /// # Safety
    /// As for [`Self::pop`].
    #[inline]
    pub unsafe fn pop_batch(&self, area: &Area, class: SizeClass, most: usize, batch: &mut Batch) {
        // SAFETY: the section fills as many of the slots as it says.
        unsafe {
            batch.extend_with(most, |slots| {
                pop_batch_function(self, area, class.index(), slots.as_mut_ptr().cast(), slots.len())
            });
        }
    }

    /// Moves leading objects to this CPU's slab, and gives those that did not go.
    ///
    /// # Safety
    /// As for [`Self::push`], for each object.
    #[inline]
    pub unsafe fn push_batch<'a>(
        &self,
        area: &Area,
        class: SizeClass,
        objects: &'a [Object],
    ) -> &'a [Object] {
        // SAFETY: as the caller promises.
        &objects[unsafe { push_batch_function(self, area, class.index(), objects.as_ptr(), objects.len()) }..]
    }

    /// Lowers a class's capacity by up to `most` unused slots, and says by how many. It does nothing
    /// unless the thread runs on the slab's CPU.
    ///
    /// # Safety
    /// As for [`Self::pop`], and the caller holds the slab's lock.
    pub unsafe fn shrink(&self, area: &Area, slab: &Slab, class: SizeClass, most: usize) -> usize {
        // SAFETY: as the caller promises.
        unsafe { shrink_function(self, area, class.index(), slab, most) }
    }
}
