//! The registers of the critical sections in `asm/x86_64`, and the kernels on which they are safe.

/// The four bytes that the kernel expects before an abort handler; glibc registers the same.
pub const SIGNATURE: u32 = 0x5305_3053;

/// Why a kernel of this version must run no section, if so. All are sound here.
pub fn kernel_fault(_version: impl FnOnce() -> Option<(u8, u8)>) -> Option<&'static str> {
    None
}

/// The folder in `asm/`.
macro_rules! folder {
    () => {
        "x86_64"
    };
}
pub(crate) use folder;

/// Inlines a pop between two lists of lines. `{object}` is null after a miss or an abort.
macro_rules! inline_pop {
    ([$($before:expr),*], [$($after:expr),*], $($operands:tt)*) => {
        core::arch::asm!(
            $($before,)*
            "rseq_alloc_pop {object}, {object:e}, {class}, {area}, {slab}, {current}, 24f",
            "rseq_alloc_stub_begin",
            "rseq_alloc_abort {slab}, {POP}",
            "24: xor {object:e}, {object:e}",
            "jmp 22b",
            "rseq_alloc_stub_end",
            $($after,)*
            $($operands)*
            current = out(reg) _,
            out("r11") _,
            options(nostack),
        )
    };
}
pub(crate) use inline_pop;

/// Inlines a push, which goes to `{miss}` after a miss or an abort. A block with a label can have no
/// outputs, so the scratch registers are named.
macro_rules! inline_push {
    ([$($before:expr),*], [$($after:expr),*], $($operands:tt)*) => {
        core::arch::asm!(
            $($before,)*
            "rseq_alloc_push {object}, {class}, {area}, {slab}, r10, r10d, {WARY}, {miss}",
            "rseq_alloc_stub_begin",
            "rseq_alloc_abort {slab}, {PUSH}",
            "jmp {miss}",
            "rseq_alloc_stub_end",
            $($after,)*
            $($operands)*
            out("r10") _,
            out("r11") _,
            options(nostack),
        )
    };
}
pub(crate) use inline_push;
