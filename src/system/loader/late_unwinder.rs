//! The unwinder's functions, found at their first use, for `librseq_alloc.so`.
//!
//! Rust's standard library refers to them, so every preloaded program would load `libgcc_s`. Only a panic
//! in a report or a C++ exception ever calls one. A static copy would not do: an exception must be handled
//! by the unwinder that threw it.

use core::ffi::{CStr, c_char};

use crate::system::arch::linking::{jump_to_found, pass_name};
use crate::system::exports::find_in_objects;
use crate::system::message::fatal;

// Each function passes its name to `find`, and jumps to the answer. None takes over three arguments.
core::arch::global_asm!(
    ".pushsection .text.unlikely.rseq_alloc_unwinder, \"ax\", @progbits",
    ".balign 4",
    ".irp name, Backtrace, DeleteException, FindEnclosingFunction, GetCFA, GetDataRelBase, GetIP, GetIPInfo, \
     GetLanguageSpecificData, GetRegionStart, GetTextRelBase, RaiseException, Resume, SetGR, SetIP",
    ".globl _Unwind_\\name",
    ".hidden _Unwind_\\name",
    "_Unwind_\\name:",
    pass_name!("_Unwind_\\name"),
    ".endr",
    "3:",
    jump_to_found!(),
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
    use super::*;
    use crate::system::symbols::address_of;

    #[test]
    fn a_panic_unwinds_through_these_functions() {
        let raise = address_of!("_Unwind_RaiseException");
        assert_eq!(find_in_objects(|object| object.holds(raise).then(|| object.is_own())), Some(true));
        let held = std::sync::Arc::new(());
        let copy = held.clone();
        let outcome = std::panic::catch_unwind(move || {
            let _dropped_on_the_way = copy;
            std::panic::resume_unwind(Box::new(7));
        });
        assert_eq!((outcome.unwrap_err().downcast_ref(), std::sync::Arc::strong_count(&held)), (Some(&7), 1));
    }
}
