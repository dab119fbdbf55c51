//! The *process's heap*: whatever `malloc` and `free` mean to the program.
//!
//! That is this heap, unless the program or an earlier library defines those functions, or valgrind
//! redirects them. Such a heap seldom defines all that this library exports, and must still get every one
//! of its own blocks back. So each export is of one of these kinds, and `tests/fixtures/own_heap.rs` has
//! them all by name:
//!
//! | exports | where the process's heap is another |
//! |---|---|
//! | those that glibc's manual lets a program replace, and `__libc_*` | stay on this heap, as glibc's stay on glibc's, so that a wrapper can call them |
//! | all others that make, resize or free a block | call the functions here |
//! | those that describe or steer a heap | concern this heap alone |

use core::mem::transmute;

use super::blocks::by_address::{self, MIN_ALIGN};
use crate::heap::blocks::by_address::is_in_heap;
use crate::heap::blocks::exhaustion::out_of_memory;
use crate::system::local::unaccounted;
use crate::system::process::is_own_function;
use crate::system::relaxed::Relaxed;
use crate::system::symbols::address_of;

/// Defines a call of the function that the loader has bound a name to. The compiler cannot inline ours.
macro_rules! bound_functions {
    ($($symbol:literal $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(
            /// # Safety
            /// As for the C function.
            #[inline(always)]
            pub unsafe fn $name($($argument: $type),*) -> $result {
                // SAFETY: that is its signature, and the rest is as the caller promises.
                unsafe { transmute::<usize, unsafe extern "C" fn($($type),*) -> $result>(address_of!($symbol))($($argument),*) }
            }
        )*
    };
}

bound_functions! {
    "malloc" malloc(size: usize) -> *mut u8;
    "calloc" calloc(count: usize, size: usize) -> *mut u8;
    "realloc" realloc(block: *mut u8, size: usize) -> *mut u8;
    "free" free(block: *mut u8) -> ();
    "aligned_alloc" aligned_alloc(align: usize, size: usize) -> *mut u8;
    "malloc_usable_size" usable_size(block: *mut u8) -> usize;
}

/// Which of the names are bound to this library. False is always safe.
static HAS_MALLOC: Relaxed<bool> = Relaxed::new(false);
static HAS_ALIGNED_ALLOC: Relaxed<bool> = Relaxed::new(false);

/// Runs at load, since it takes the loader's lock, which `fork` can leave held.
pub fn look_up() {
    let basic = [("malloc", address_of!("malloc")), ("free", address_of!("free"))];
    HAS_MALLOC.set(basic.into_iter().all(|(name, address)| is_own_function(name, address)));
    HAS_ALIGNED_ALLOC.set(is_own_function("aligned_alloc", address_of!("aligned_alloc")));
}

/// Whether the loader has bound the names to this library. valgrind may still redirect them, and then
/// redirects C++'s operators too.
pub fn is_bound_here() -> bool {
    HAS_MALLOC.get() && HAS_ALIGNED_ALLOC.get()
}

/// Whether the process's heap is this one. The first call may allocate a block, to see where it lies.
#[inline]
pub fn is_ours() -> bool {
    const UNKNOWN: u8 = 0;
    const OURS: u8 = 1;
    const REDIRECTED: u8 = 2;
    static FOUND: Relaxed<u8> = Relaxed::new(UNKNOWN);
    #[cold]
    fn try_a_block() -> bool {
        // SAFETY: the block is new, and is freed once.
        unaccounted(|| unsafe {
            let block = malloc(1);
            if !block.is_null() {
                FOUND.set(if is_in_heap(block) { OURS } else { REDIRECTED });
                free(block);
            }
        });
        FOUND.get() == OURS
    }
    match FOUND.get() {
        UNKNOWN => is_bound_here() && try_a_block(),
        found => found == OURS,
    }
}

/// Null when memory has run out. `align` is a power of two. A size of zero gives a block too.
pub fn allocate(size: usize, align: usize) -> *mut u8 {
    let size = size.max(1);
    // SAFETY: both take any size, and the second a multiple of a valid alignment.
    unsafe {
        if align <= MIN_ALIGN {
            return malloc(size);
        }
        size.checked_next_multiple_of(align).map_or_else(out_of_memory, |size| aligned_alloc(align, size))
    }
}

/// Whether a block that the process's `aligned_alloc` may have made came straight from this heap. It does
/// where the process's heap lacks that function, and that heap's `free` would not know the block.
fn is_from_our_aligned_alloc(block: *mut u8) -> bool {
    HAS_ALIGNED_ALLOC.get() && is_in_heap(block)
}

/// The same for a block that [`allocate`] gave for `align`.
pub fn has_bypassed(block: *mut u8, align: usize) -> bool {
    is_stray(block)
        || (align > MIN_ALIGN && block.addr().is_multiple_of(align) && is_from_our_aligned_alloc(block))
}

/// The same for a caller that does not say how the block was aligned. That can be told only if the process's
/// `malloc` is no wrapper around this one, which the first such call finds out by allocating a block.
#[inline]
pub fn is_stray(block: *mut u8) -> bool {
    #[cold]
    fn has_blocks_of_its_own() -> bool {
        static WRAPS: Relaxed<bool> = Relaxed::new(false);
        static IS_APART: Relaxed<bool> = Relaxed::new(false);
        if !WRAPS.get() && !IS_APART.get() {
            // SAFETY: the block is new, and is freed once.
            unaccounted(|| unsafe {
                let trial = malloc(1);
                if !trial.is_null() {
                    if is_in_heap(trial) { &WRAPS } else { &IS_APART }.set(true);
                    free(trial);
                }
            });
        }
        IS_APART.get()
    }
    !HAS_MALLOC.get() && is_from_our_aligned_alloc(block) && has_blocks_of_its_own()
}

/// # Safety
/// The caller gives up `block`, which is null or came from the process's `aligned_alloc`.
pub unsafe fn free_aligned(block: *mut u8) {
    // SAFETY: as the caller promises.
    unsafe { if is_from_our_aligned_alloc(block) { by_address::free(block) } else { free(block) } }
}

/// # Safety
/// The caller gives up `block`, which is null or which [`allocate`] gave for this alignment.
#[inline(always)]
pub unsafe fn deallocate(block: *mut u8, align: usize) {
    // SAFETY: as the caller promises.
    unsafe { if align > MIN_ALIGN { free_aligned(block) } else { free(block) } }
}
