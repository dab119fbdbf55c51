//! `vfork`, as the body of a naked function. The kernel has no call of that name here, so it is a `clone`.

/// Where glibc before 2.25 keeps the process's id in a thread's descriptor.
#[cfg(target_env = "gnu")]
pub const OLD_GLIBC_PID_AT: usize = 0xd4;

/// Calls `$before`, which gives one word, and makes the system call. The child returns zero. The parent
/// returns through `$after`, which takes the kernel's answer and that word.
///
/// The child returns first and overwrites the stack below its caller's frame. So the return address and
/// the word wait in registers, of which each process has its own.
macro_rules! vfork_between {
    ($before:path, $after:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            "bti c",
            "str x30, [sp, #-16]!",
            ".cfi_def_cfa_offset 16",
            ".cfi_offset x30, -16",
            "bl {before}",
            "ldr x30, [sp], #16",
            ".cfi_def_cfa_offset 0",
            ".cfi_restore x30",
            "mov x9, x0",
            "mov x0, #{FLAGS}",
            "mov x1, xzr", // the child keeps the stack
            "mov x8, #{CLONE}",
            "svc #0",
            "cbz x0, 2f",
            "mov x1, x9",
            "b {after}",
            "2: ret",
            ".cfi_endproc",
            before = sym $before,
            after = sym $after,
            FLAGS = const libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD,
            CLONE = const libc::SYS_clone,
        )
    };
}
pub(crate) use vfork_between;
