//! The allocator's few words of thread-local storage.
//!
//! As the C heap it uses the initial-exec model, because the general one calls `malloc`. Otherwise
//! it uses the compiler's choice, so that any number of plugins that embed it can be opened.

use core::cell::Cell;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use super::rseq::Area;
use crate::system::cpus::CpuId;

/// Where the sections of a thread point until it has an area and a slab of its own. They all miss.
pub static NO_AREA: Area = Area::unregistered();
pub static NO_SLAB: SlabHead = SlabHead {
    name: AtomicU32::new(SlabHead::NO_NAME),
    aborts: [const { AtomicU64::new(0) }; SlabHead::KINDS_OF_SECTION],
};

/// The area of a seat that is shared with a child. Its sections miss too.
static SHARED_AREA: Area = Area::unregistered();

/// The start of a slab, which is all that a section touches unless the name is its CPU.
#[repr(C, align(64))]
pub struct SlabHead {
    /// The CPU on which sections may use the slab.
    pub name: AtomicU32,
    pub aborts: [AtomicU64; Self::KINDS_OF_SECTION],
}

impl SlabHead {
    /// No CPU has this id, and neither has an area that is not registered.
    pub const NO_NAME: u32 = i32::MAX as u32;
    pub const KINDS_OF_SECTION: usize = 4;

    /// How often the kernel has aborted each kind of section here.
    pub fn aborts(&self) -> [u64; Self::KINDS_OF_SECTION] {
        self.aborts.each_ref().map(|count| count.load(Ordering::Relaxed))
    }
}

/// What a thread's sections work with: its own area or one that is not registered, and the slab that it
/// used last or [`NO_SLAB`]. It cannot leave its thread.
#[repr(C)]
pub struct Seat {
    area: Cell<*const Area>,
    slab: Cell<*const SlabHead>,
}

/// The area that a seat had before it was shared.
#[cfg(feature = "malloc")]
#[repr(transparent)]
pub struct SavedArea(*const Area);

/// A copy of a [`Seat`], for one section.
#[derive(Clone, Copy)]
pub struct View(*const Area, *const SlabHead);

impl View {
    #[inline(always)]
    pub fn area(self) -> *const Area {
        self.0
    }

    #[inline(always)]
    pub fn slab(self) -> *const SlabHead {
        self.1
    }
}

impl Seat {
    #[cfg(any(test, not(feature = "malloc")))]
    pub const fn new() -> Self {
        Self { area: Cell::new(&raw const NO_AREA), slab: Cell::new(&raw const NO_SLAB) }
    }

    #[inline(always)]
    pub fn view(&self) -> View {
        View(self.area.get(), self.slab.get())
    }

    /// Where the thread ran a moment ago. Above every real id if its area is not registered.
    #[inline]
    pub fn cpu(&self) -> CpuId {
        // SAFETY: as the caller of `set_area` promised.
        unsafe { &*self.area.get() }.cpu()
    }

    /// # Safety
    /// The area is the calling thread's or is not registered, and lasts until it is replaced here.
    pub unsafe fn set_area(&self, area: &Area) {
        self.area.set(area);
    }

    /// Makes every section miss, for a child process that is to run on this thread's storage.
    #[cfg(feature = "malloc")]
    pub fn share(&self) -> SavedArea {
        SavedArea(self.area.replace(&raw const SHARED_AREA))
    }

    /// Whether the caller may be such a child, and not the thread itself.
    pub fn is_shared(&self) -> bool {
        core::ptr::eq(self.area.get(), &raw const SHARED_AREA)
    }

    #[inline]
    pub fn slab(&self) -> *const SlabHead {
        self.slab.get()
    }

    pub fn has_slab(&self) -> bool {
        !core::ptr::eq(self.slab(), &raw const NO_SLAB)
    }

    /// # Safety
    /// `slab` is the head of a whole slab, which lasts for good.
    pub unsafe fn remember(&self, slab: *const SlabHead) {
        self.slab.set(slab);
    }
}

/// The arena that a thread used last, and the CPU that held it then. All zeroes is none.
#[derive(Clone, Copy, Default)]
pub struct LastLease {
    arena_plus_one: u32,
    cpu: u32,
}

impl LastLease {
    #[inline]
    pub fn new(arena: usize, cpu: CpuId) -> Self {
        Self { arena_plus_one: arena as u32 + 1, cpu: cpu.0 }
    }

    pub fn parts(self) -> Option<(usize, CpuId)> {
        self.arena_plus_one.checked_sub(1).map(|arena| (arena as usize, CpuId(self.cpu)))
    }
}

/// What each thread keeps. It has no destructor, so it stays usable until the thread is gone.
#[repr(C)]
pub struct Local {
    pub seat: Seat,
    /// The same as `record` if that holds a cache, else null.
    pub cache: Cell<*const ()>,
    /// The front end's record for this thread, or null.
    pub record: Cell<*const ()>,
    pub lease: Cell<LastLease>,
    /// The object that relocation has chosen for the thread's next miss, since its cache had no room; or null.
    pub successor: Cell<*mut u8>,
    /// Whether the thread has been given its area or record, which happens once.
    pub bound: Cell<bool>,
    /// Whether the hard limit lets the thread through, so that it can explain why memory ran out.
    pub beyond_hard_limit: Cell<bool>,
    /// Whether the thread is giving memory back through libc, where a listener may allocate.
    pub is_in_libc: Cell<bool>,
    #[cfg(debug_assertions)]
    pub held_locks: super::lock_order::HeldLocks,
    /// Whether a child that nobody waits for may be running on this storage.
    #[cfg(feature = "malloc")]
    pub is_shared_for_good: Cell<bool>,
    #[cfg(feature = "profiling")]
    pub sampling: Sampling,
    #[cfg(feature = "accounts")]
    pub accounting: Accounting,
}

#[cfg(feature = "malloc")]
impl Local {
    /// Gives the seat its area back, unless its child has passed the storage on for good.
    ///
    /// # Safety
    /// `saved` comes from this seat's latest sharing, whose child no longer runs on this storage.
    pub unsafe fn end_sharing(&self, saved: SavedArea) {
        if !self.is_shared_for_good.get() {
            self.seat.area.set(saved.0);
        }
    }
}

/// A thread's counts of bytes, and its account. All zeroes is the starting state.
#[cfg(feature = "accounts")]
#[derive(Clone)]
pub struct Accounting {
    /// The bytes before the next mark.
    pub countdown: Cell<usize>,
    /// What the thread will have allocated by then.
    pub allocated_at_mark: Cell<u64>,
    pub freed: Cell<u64>,
    /// An account's id, or zero.
    pub account: Cell<usize>,
    pub random: Cell<u64>,
}

/// Runs work that the allocator does in the middle of a program's call. What that allocates is neither in the
/// thread's counts nor charged to its account.
#[inline(always)]
pub fn unaccounted<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(feature = "accounts")]
    let before = local().accounting.clone();
    #[cfg(feature = "accounts")]
    local().accounting.account.set(0);
    let result = work();
    #[cfg(feature = "accounts")]
    {
        let Accounting { countdown, allocated_at_mark, freed, account, random } = &local().accounting;
        countdown.set(before.countdown.get());
        allocated_at_mark.set(before.allocated_at_mark.get());
        freed.set(before.freed.get());
        account.set(before.account.get());
        random.set(before.random.get());
    }
    result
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

#[cfg(feature = "profiling")]
pub use model::count_down;
pub use model::view;

#[cfg(not(feature = "malloc"))]
mod model {
    use super::{Cell, LastLease, Local, Seat, View};

    std::thread_local! {
            static LOCAL: Local = const {
                Local {
                    seat: Seat::new(),
                    cache: Cell::new(core::ptr::null()),
                    record: Cell::new(core::ptr::null()),
                    lease: Cell::new(LastLease { arena_plus_one: 0, cpu: 0 }),
                    successor: Cell::new(core::ptr::null_mut()),
                    bound: Cell::new(false),
                    beyond_hard_limit: Cell::new(false),
                    is_in_libc: Cell::new(false),
    #[cfg(debug_assertions)]
    // SAFETY: integers.
    held_locks: unsafe { core::mem::zeroed() },
                    #[cfg(feature = "profiling")]
                    // SAFETY: integers and a flag.
                    sampling: unsafe { core::mem::zeroed() },
                    #[cfg(feature = "accounts")]
                    // SAFETY: integers.
                    accounting: unsafe { core::mem::zeroed() },
                }
            };
        }

    /// `with` may be compiled apart from its caller, and then stays a call through a pointer. `try_with`
    /// is always inlined.
    #[inline(always)]
    pub fn address() -> *const Local {
        // SAFETY: storage without a destructor can always be reached.
        unsafe { LOCAL.try_with(core::ptr::from_ref).unwrap_unchecked() }
    }

    /// `local().seat.view()`, in the fewest instructions.
    #[inline(always)]
    pub fn view() -> View {
        super::local().seat.view()
    }

    /// Takes `bytes` from the countdown. True if that wraps it round.
    #[cfg(feature = "profiling")]
    #[inline(always)]
    pub fn count_down(bytes: usize) -> bool {
        let countdown = &super::local().sampling.countdown;
        let (left, expired) = countdown.get().overflowing_sub(bytes);
        countdown.set(left);
        expired
    }
}

#[cfg(feature = "malloc")]
mod model {
    use core::arch::global_asm;

    use super::{Local, NO_AREA, NO_SLAB, View};
    use crate::system::arch::storage;

    // A `Local` that points at `NO_AREA` and `NO_SLAB`, and is otherwise zero.
    global_asm!(
        ".pushsection .tdata.rseq_alloc_local, \"awT\", @progbits",
        ".globl rseq_alloc_local",
        ".hidden rseq_alloc_local",
        ".type rseq_alloc_local, @tls_object",
        ".balign 8",
        "rseq_alloc_local:",
        ".quad {no_area}, {no_slab}",
        ".zero {size} - 16",
        ".size rseq_alloc_local, {size}",
        ".popsection",
        no_area = sym NO_AREA,
        no_slab = sym NO_SLAB,
        size = const size_of::<Local>(),
    );

    #[inline(always)]
    pub fn address() -> *const Local {
        storage::address().cast()
    }

    /// `local().seat.view()`, in the fewest instructions.
    #[inline(always)]
    pub fn view() -> View {
        let (area, slab) = storage::first_words();
        View(area.cast(), slab.cast())
    }

    /// Takes `bytes` from the countdown. True if that wraps it round.
    #[cfg(feature = "profiling")]
    #[inline(always)]
    pub fn count_down(bytes: usize) -> bool {
        // SAFETY: that field is such a cell.
        unsafe { storage::subtract::<{ core::mem::offset_of!(Local, sampling.countdown) }>(bytes) }
    }
}
