//! The registers of the critical sections in `asm/aarch64`, and the kernels on which they are safe.

/// The instruction that the kernel expects before an abort handler; glibc registers the same.
pub const SIGNATURE: u32 = 0xd428_bc00;

/// Why a kernel of this version must run no section, if so.
///
/// Linux 6.19 and 7.0 let a preempted section go on. They do abort one for a signal, so no quick test at
/// start-up could tell.
pub fn kernel_fault(version: impl FnOnce() -> Option<(u8, u8)>) -> Option<&'static str> {
    match version() {
        Some((6, 19) | (7, 0)) => Some("Linux 6.19 and 7.0 do not abort restartable sequences on aarch64"),
        Some(_) => None,
        None => Some("the kernel does not give its version, and some do not abort restartable sequences"),
    }
}

/// The folder in `asm/`.
macro_rules! folder {
    () => {
        "aarch64"
    };
}
pub(crate) use folder;

/// Inlines a pop between two lists of lines. `{object}` is null after a miss or an abort. A conditional
/// branch may not reach the stub, so a miss goes straight to the end.
macro_rules! inline_pop {
    ([$($before:expr),*], [$($after:expr),*], $($operands:tt)*) => {
        core::arch::asm!(
            $($before,)*
            "mov {object}, xzr",
            "rseq_alloc_pop {object}, {class}, {area}, {slab}, 22f",
            "rseq_alloc_stub_begin",
            "rseq_alloc_abort {slab}, {POP}",
            "mov {object}, xzr",
            "b 22b",
            "rseq_alloc_stub_end",
            $($after,)*
            $($operands)*
            out("x14") _, out("x15") _, out("x16") _, out("x17") _,
            options(nostack),
        )
    };
}
pub(crate) use inline_pop;

/// Inlines a push, which goes to `{miss}` after a miss or an abort.
macro_rules! inline_push {
    ([$($before:expr),*], [$($after:expr),*], $($operands:tt)*) => {
        core::arch::asm!(
            $($before,)*
            "rseq_alloc_push {object}, {class}, {area}, {slab}, {WARY}, {miss}",
            "rseq_alloc_stub_begin",
            "rseq_alloc_abort {slab}, {PUSH}",
            "b {miss}",
            "rseq_alloc_stub_end",
            $($after,)*
            $($operands)*
            out("x14") _, out("x15") _, out("x16") _, out("x17") _,
            options(nostack),
        )
    };
}
pub(crate) use inline_push;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_kernels_that_abort_sections_may_run_them() {
        let is_sound = |version| kernel_fault(|| version).is_none();
        assert!([(5, 10), (6, 0), (6, 18), (7, 1), (7, 19)].map(Some).into_iter().all(is_sound));
        assert!(![Some((6, 19)), Some((7, 0)), None].into_iter().any(is_sound));
    }
}
