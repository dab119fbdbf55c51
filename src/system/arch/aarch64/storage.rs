//! The initial-exec variable `rseq_alloc_local`, which `system::local` defines.

use core::arch::asm;

use super::thread_pointer;

/// The calling thread's copy.
#[inline(always)]
pub fn address() -> *const () {
    let offset;
    // SAFETY: reads an entry of the global offset table, which the loader has filled.
    unsafe {
        asm!(
            "adrp {0}, :gottprel:rseq_alloc_local",
            "ldr {0}, [{0}, :gottprel_lo12:rseq_alloc_local]",
            out(reg) offset,
            options(nostack, pure, nomem, preserves_flags),
        );
    }
    thread_pointer().wrapping_add(offset) as *const ()
}

/// The variable's first two words.
#[inline(always)]
pub fn first_words() -> (*const (), *const ()) {
    // SAFETY: the variable is this thread's, and is at least that long.
    unsafe { address().cast::<[*const (); 2]>().read() }.into()
}

/// Takes `amount` from the word at byte `AT` of the variable. True if that wraps it round.
///
/// # Safety
/// That word is a `Cell<usize>`.
#[cfg(feature = "profiling")]
#[inline(always)]
pub unsafe fn subtract<const AT: usize>(amount: usize) -> bool {
    // SAFETY: as the caller promises, and the variable is this thread's.
    let word = unsafe { &*address().byte_add(AT).cast::<core::cell::Cell<usize>>() };
    let (left, wrapped) = word.get().overflowing_sub(amount);
    word.set(left);
    wrapped
}
