//! The unwinder's functions, found at their first use, for `librseq_alloc.so`.
//!
//! Rust's standard library refers to them, so every preloaded program would load `libgcc_s`. Only a panic
//! in a report or a C++ exception ever calls one. A static copy would not do: an exception must be handled
//! by the unwinder that threw it.

use core::ffi::{CStr, c_char};

use super::exports::find_in_objects;
use super::message::fatal;

// Each function passes its name to `find`, and jumps to the answer. None takes over three arguments.
core::arch::global_asm!(
    ".pushsection .text.unlikely.rseq_alloc_unwinder, \"ax\", @progbits",
    ".irp name, Backtrace, DeleteException, FindEnclosingFunction, GetCFA, GetDataRelBase, GetIP, GetIPInfo, \
     GetLanguageSpecificData, GetRegionStart, GetTextRelBase, RaiseException, Resume, SetGR, SetIP",
    ".globl _Unwind_\\name",
    ".hidden _Unwind_\\name",
    "_Unwind_\\name:",
    "lea rax, [rip + 2f]",
    "jmp 3f",
    "2: .asciz \"_Unwind_\\name\"",
    ".endr",
    "3: push rdi",
    "push rsi",
    "push rdx",
    "mov rdi, rax",
    "call {find}",
    "pop rdx",
    "pop rsi",
    "pop rdi",
    "jmp rax",
    ".popsection",
    find = sym find,
);

/// The first definition in any loaded object, as the loader would choose, or else that of `libgcc_s`.
///
/// # Safety
/// `name` is a C string.
unsafe extern "C" fn find(name: *const c_char) -> usize {
    // SAFETY: as the caller promises.
    let name = unsafe { CStr::from_ptr(name) }.to_str().unwrap_or_default();
    let search = || find_in_objects(|object| object.address_of(name));
    let found = search().or_else(|| {
        // SAFETY: the library's constructors ask nothing of the caller, and no lock of ours is held.
        unsafe { libc::dlopen(c"libgcc_s.so.1".as_ptr(), libc::RTLD_NOW) };
        search()
    });
    found.unwrap_or_else(|| fatal(format_args!("cannot unwind: libgcc_s.so.1 does not load")))
}

#[cfg(test)]
mod tests {
    use crate::system::process::{address_of, is_own_code};

    #[test]
    fn a_panic_unwinds_through_these_functions() {
        assert!(is_own_code(address_of!("_Unwind_RaiseException")));
        let held = std::sync::Arc::new(());
        let copy = held.clone();
        let outcome = std::panic::catch_unwind(move || {
            let _dropped_on_the_way = copy;
            std::panic::resume_unwind(Box::new(7));
        });
        assert_eq!((outcome.unwrap_err().downcast_ref(), std::sync::Arc::strong_count(&held)), (Some(&7), 1));
    }
}
