//! `vfork`, as the body of a naked function.

/// Where glibc before 2.25 keeps the process's id in a thread's descriptor.
#[cfg(target_env = "gnu")]
pub const OLD_GLIBC_PID_AT: usize = 0x2d4;

/// Calls `$before`, which gives one word, and makes the system call. The child returns zero. The parent
/// returns through `$after`, which takes the kernel's answer and that word.
///
/// The child returns first and overwrites the stack below its caller's frame. So the return address and
/// the word wait in registers, of which each process has its own. The child shares its parent's shadow stack
/// too, if there is one. So it jumps to the return address, and leaves that entry for the parent's `ret`.
macro_rules! vfork_between {
    ($before:path, $after:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            "push rax", // aligns the stack
            ".cfi_adjust_cfa_offset 8",
            "call {before}",
            "mov rsi, rax",
            "pop rax",
            ".cfi_adjust_cfa_offset -8",
            "pop rdx",
            ".cfi_adjust_cfa_offset -8",
            ".cfi_register rip, rdx",
            "mov eax, {VFORK}",
            "syscall",
            "test eax, eax",
            "jnz 2f",
            "jmp rdx",
            "2: push rdx",
            ".cfi_adjust_cfa_offset 8",
            ".cfi_offset rip, -8",
            "mov edi, eax",
            "jmp {after}",
            ".cfi_endproc",
            before = sym $before,
            after = sym $after,
            VFORK = const libc::SYS_vfork,
        )
    };
}
pub(crate) use vfork_between;
