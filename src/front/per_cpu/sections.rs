//! The critical sections in `asm/`, as Rust functions.

use super::slab;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::SizeClass;
use crate::system::arch::sections::{SIGNATURE, folder, inline_pop, inline_push};
use crate::system::hint::cold_path;
use crate::system::local::{SlabHead, View};
use crate::system::rseq::{self, Area};

/// The kinds of section, which index a slab's counts of aborts.
#[derive(Clone, Copy, Debug)]
pub enum Section {
    Pop,
    Push,
    PopBatch,
    PushBatch,
}

const _: () = assert!(Section::PushBatch as usize + 1 == SlabHead::KINDS_OF_SECTION);

macro_rules! source {
    ($file:literal) => {
        include_str!(concat!("../../../asm/", folder!(), "/", $file))
    };
}

/// Assembles two lists of lines outside any function.
macro_rules! functions {
    ([$($before:expr),*], [$($after:expr),*], $($operands:tt)*) => {
        core::arch::global_asm!($($before,)* $($after,)* $($operands)*);
    };
}

/// Assembles `$text` with the macros of `section.s` in scope, and leaves no macro defined.
macro_rules! with_sections {
    ($assemble:ident, [$($text:expr),* $(,)?], purge $purge:literal, $($operands:tt)*) => {
        $assemble!(
            [source!("section.s"), $($text),*],
            [concat!(".irp name, begin, abort, stub_begin, stub_end, ", $purge), ".purgem rseq_alloc_\\name", ".endr"],
            SECTION = const rseq::SECTION_OFFSET,
            CPU_ID = const rseq::CPU_ID_OFFSET,
            SIGNATURE = const SIGNATURE,
            NAME = const slab::NAME,
            ABORTS = const slab::ABORTS,
            CURRENT = const slab::CURRENT,
            $($operands)*
        );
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

with_sections!(
    functions,
    [
        source!("pop.s"),
        source!("push.s"),
        source!("functions.s"),
        concat!("rseq_alloc_define_pop ", symbol!("pop")),
        concat!("rseq_alloc_define_push ", symbol!("push"), ", 0"),
        concat!("rseq_alloc_define_push ", symbol!("push_warily"), ", 1"),
        concat!("rseq_alloc_define_pop_batch ", symbol!("pop_batch")),
        concat!("rseq_alloc_define_push_batch ", symbol!("push_batch")),
    ],
    purge "pop, push, copy, function, function_end, define_pop, define_push, define_pop_batch, define_push_batch",
    FLOOR = const slab::FLOOR,
    END = const slab::END,
    POP = const Section::Pop as usize,
    PUSH = const Section::Push as usize,
    POP_BATCH = const Section::PopBatch as usize,
    PUSH_BATCH = const Section::PushBatch as usize,
);

unsafe extern "C" {
    #[link_name = symbol!("pop")]
    fn pop_function(slab: *const SlabHead, area: *const Area, class: usize) -> Option<Object>;
    #[link_name = symbol!("push")]
    fn push_function(slab: *const SlabHead, area: *const Area, class: usize, object: *mut u8) -> usize;
    #[link_name = symbol!("push_warily")]
    fn push_warily_function(slab: *const SlabHead, area: *const Area, class: usize, object: *mut u8)
    -> usize;
    #[link_name = symbol!("pop_batch")]
    fn pop_batch_function(
        slab: *const SlabHead,
        area: *const Area,
        class: usize,
        into: *mut Object,
        most: usize,
    ) -> usize;
    #[link_name = symbol!("push_batch")]
    fn push_batch_function(
        slab: *const SlabHead,
        area: *const Area,
        class: usize,
        from: *const Object,
        count: usize,
    ) -> usize;
}

/// A debugger can step out of a function's abort, but not an inlined one's. The unit tests run the
/// form that ships.
const CALL_FUNCTIONS: bool = cfg!(all(debug_assertions, not(test)));

/// Takes an object from the thread's slab, if that is its CPU's.
#[inline(always)]
pub fn pop(view: View, class: SizeClass) -> Option<Object> {
    if CALL_FUNCTIONS {
        // SAFETY: as below.
        return unsafe { pop_function(view.slab(), view.area(), class.index()) };
    }
    let object: *mut u8;
    // SAFETY: a view's area is its thread's or is not registered, and a head that names a CPU is a
    // whole slab's. The kernel keeps the section on that CPU.
    unsafe {
        with_sections!(
            inline_pop,
            [source!("pop.s")],
            purge "pop",
            FLOOR = const slab::FLOOR,
            POP = const Section::Pop as usize,
            class = in(reg) class.index(),
            area = in(reg) view.area(),
            slab = in(reg) view.slab(),
            object = out(reg) object,
        );
    }
    Object::new(object)
}

/// Puts an object in the thread's slab, if that is its CPU's and has room. A `WARY` push also misses
/// if the object is on top already.
///
/// # Safety
/// The caller gives up `object`, which is of this class.
#[inline(always)]
pub unsafe fn push<const WARY: bool>(view: View, class: SizeClass, object: *mut u8) -> bool {
    if CALL_FUNCTIONS {
        let function = if WARY { push_warily_function } else { push_function };
        // SAFETY: as below.
        return unsafe { function(view.slab(), view.area(), class.index(), object) } != 0;
    }
    // SAFETY: as in `pop`, and as the caller promises.
    unsafe {
        with_sections!(
            inline_push,
            [source!("push.s")],
            purge "push",
            END = const slab::END,
            PUSH = const Section::Push as usize,
            WARY = const WARY as usize,
            object = in(reg) object,
            class = in(reg) class.index(),
            area = in(reg) view.area(),
            slab = in(reg) view.slab(),
            miss = label {
                cold_path();
                return false;
            },
        );
    }
    true
}

/// Moves up to `most` objects from the thread's slab to `batch`.
#[inline]
pub fn pop_batch(view: View, class: SizeClass, most: usize, batch: &mut Batch) {
    // SAFETY: as in `pop`, and the section fills as many of the slots as it says.
    unsafe {
        batch.extend_with(most, |slots| {
            pop_batch_function(
                view.slab(),
                view.area(),
                class.index(),
                slots.as_mut_ptr().cast(),
                slots.len(),
            )
        });
    }
}

/// Moves leading objects to the thread's slab, and gives those that did not go.
///
/// # Safety
/// As for [`push`], for each object.
#[inline]
pub unsafe fn push_batch(view: View, class: SizeClass, objects: &[Object]) -> &[Object] {
    // SAFETY: as in `pop`, and as the caller promises.
    &objects[unsafe {
        push_batch_function(view.slab(), view.area(), class.index(), objects.as_ptr(), objects.len())
    }..]
}
