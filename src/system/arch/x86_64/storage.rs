//! The initial-exec variable `rseq_alloc_local`, which `system::local` defines.

use core::arch::asm;

/// From the thread pointer to the variable.
#[inline(always)]
fn offset() -> usize {
    let offset;
    // SAFETY: reads an entry of the global offset table, which the loader has filled.
    unsafe {
        asm!(
            "mov {0}, qword ptr [rip + rseq_alloc_local@GOTTPOFF]",
            out(reg) offset,
            options(nostack, pure, nomem, preserves_flags),
        );
    }
    offset
}

/// The calling thread's copy.
#[inline(always)]
pub fn address() -> *const () {
    let address;
    // SAFETY: the first word at the thread pointer is the thread pointer.
    unsafe {
        asm!("add {0}, qword ptr fs:[0]", inout(reg) offset() => address, options(nostack, pure, readonly))
    };
    address
}

/// The variable's first two words.
#[inline(always)]
pub fn first_words() -> (*const (), *const ()) {
    let (first, second);
    // SAFETY: the variable is this thread's, and is at least that long.
    unsafe {
        asm!(
            "mov {first}, qword ptr fs:[{offset}]",
            "mov {second}, qword ptr fs:[{offset} + 8]",
            offset = in(reg) offset(),
            first = out(reg) first,
            second = lateout(reg) second,
            options(nostack, pure, readonly, preserves_flags),
        );
    }
    (first, second)
}

/// Takes `amount` from the word at byte `AT` of the variable. True if that wraps it round.
///
/// # Safety
/// That word is a `Cell<usize>`.
#[cfg(feature = "profiling")]
#[inline(always)]
pub unsafe fn subtract<const AT: usize>(amount: usize) -> bool {
    // SAFETY: as the caller promises, and the variable is this thread's.
    unsafe {
        asm!(
            "sub qword ptr fs:[{offset} + {AT}], {amount}",
            "jb {wrapped}",
            offset = in(reg) offset(),
            amount = in(reg) amount,
            AT = const AT,
            wrapped = label {
                crate::system::hint::cold_path();
                return true;
            },
            options(nostack),
        );
    }
    false
}
