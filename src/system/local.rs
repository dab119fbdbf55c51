//! The allocator's few words of thread-local storage.
//!
//! As the C heap it uses the initial-exec model, because the general one calls `malloc`. Otherwise
//! it uses the compiler's choice, so that any number of plugins that embed it can be opened.

use core::cell::Cell;

use super::rseq::Area;

/// Where the sections of a thread point until it has an area of its own. They all miss.
pub static NO_AREA: Area = Area::unregistered();

/// What each thread keeps. It has no destructor, so it stays usable until the thread is gone.
#[repr(C)]
pub struct Local {
    /// The area that this thread's sections use: its own, or [`NO_AREA`].
    pub area: Cell<&'static Area>,
    /// The same as `record` if that holds a cache, else null.
    pub cache: Cell<*const ()>,
    /// The front end's record for this thread, or null.
    pub record: Cell<*const ()>,
    /// Whether the thread has been given its area or record, which happens once.
    pub bound: Cell<bool>,
    /// Whether the thread may allocate past the hard limit just now.
    pub ignores_hard_limit: Cell<bool>,
    #[cfg(feature = "profiling")]
    pub sampling: Sampling,
}

/// A thread's way to its next sampled block. All zeroes is the starting state.
#[cfg(feature = "profiling")]
pub struct Sampling {
    /// The bytes that may be allocated before the clocks need a look.
    pub countdown: Cell<usize>,
    /// For profiling and for guarding.
    pub clocks: Cell<[Clock; 2]>,
    pub random: Cell<u64>,
    pub paused: Cell<bool>,
}

/// The bytes left before a sample, and the mean that they were drawn with.
#[cfg(feature = "profiling")]
#[derive(Clone, Copy)]
pub struct Clock {
    pub left: usize,
    pub mean: usize,
}

/// The calling thread's storage. `Local` is not `Sync`, so the reference stays on this thread.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: the storage is initialised from a constant and outlives all code on its thread.
    unsafe { &*model::address() }
}

pub use model::area;

#[cfg(not(feature = "malloc"))]
mod model {
    use super::{Area, Cell, Local, NO_AREA};

    std::thread_local! {
        static LOCAL: Local = const {
            Local {
                area: Cell::new(&NO_AREA),
                cache: Cell::new(core::ptr::null()),
                record: Cell::new(core::ptr::null()),
                bound: Cell::new(false),
                ignores_hard_limit: Cell::new(false),
                #[cfg(feature = "profiling")]
                // SAFETY: integers and a flag.
                sampling: unsafe { core::mem::zeroed() },
            }
        };
    }

    #[inline(always)]
    pub fn address() -> *const Local {
        LOCAL.with(core::ptr::from_ref)
    }

    /// `local().area`, in the fewest instructions.
    #[inline(always)]
    pub fn area() -> &'static Area {
        LOCAL.with(|local| local.area.get())
    }
}

#[cfg(feature = "malloc")]
mod model {
    use core::arch::{asm, global_asm};

    use super::{Area, Local, NO_AREA};

    // A `Local` that points at `NO_AREA` and is otherwise zero.
    global_asm!(
        ".pushsection .tdata.rseq_alloc_local, \"awT\", @progbits",
        ".globl rseq_alloc_local",
        ".hidden rseq_alloc_local",
        ".type rseq_alloc_local, @tls_object",
        ".balign 8",
        "rseq_alloc_local:",
        ".quad {no_area}",
        ".zero {size} - 8",
        ".size rseq_alloc_local, {size}",
        ".popsection",
        no_area = sym NO_AREA,
        size = const size_of::<Local>(),
    );

    #[inline(always)]
    pub fn address() -> *const Local {
        let address;
        // SAFETY: the initial-exec sequence for the address of the variable above.
        unsafe {
            asm!(
                "mov {0}, qword ptr fs:[0]",
                "add {0}, qword ptr [rip + rseq_alloc_local@GOTTPOFF]",
                out(reg) address,
                options(nostack, pure, readonly),
            );
        }
        address
    }

    /// `local().area`, in the fewest instructions.
    #[inline(always)]
    pub fn area() -> &'static Area {
        let area: *const Area;
        // SAFETY: the initial-exec sequence that loads the first field, which is such a reference.
        unsafe {
            asm!(
                "mov {0}, qword ptr [rip + rseq_alloc_local@GOTTPOFF]",
                "mov {0}, qword ptr fs:[{0}]",
                out(reg) area,
                options(nostack, pure, readonly, preserves_flags),
            );
            &*area
        }
    }
}
