//! C++'s `operator new` and `operator delete`, in all twenty forms.
//!
//! The standard defines most forms by a call of a simpler one, and a program may replace only that:
//! its `delete(void*)` must then get what is passed to the sized `delete[]`. So a derived form goes
//! straight to the heap only once it is known that nothing is replaced, and otherwise makes the call.
//! The simplest forms then call [the process's heap](process_heap), as the C++ runtime's own do.

use core::ffi::c_void;
use core::ptr::null_mut;

use super::blocks::by_address::{self, MIN_ALIGN};
use super::blocks::small;
use super::cxx_runtime::{self, RuntimeForm};
use super::{blocks, c_process_heap as process_heap};
use crate::heap::observers::blocks::HEAR_OF_ALL;
use crate::metadata::size_class::SizeClass;
use crate::system::hint::cold_path;
use crate::system::process::is_own_function;
use crate::system::relaxed::Relaxed;
use crate::system::symbols::address_of;

/// Every form that another is defined by is ours. False is always safe, only slower.
static NONE_REPLACED: Relaxed<bool> = Relaxed::new(false);
/// So is `malloc`.
static IS_DIRECT: Relaxed<bool> = Relaxed::new(false);

#[used]
#[unsafe(link_section = ".init_array.00100")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn look_for_replacements() {
        macro_rules! are_ours {
            ($($symbol:literal),*) => { $(is_own_function($symbol, address_of!($symbol)))&&* };
        }
        process_heap::look_up();
        NONE_REPLACED.set(
            are_ours!("_Znwm", "_Znam", "_ZnwmSt11align_val_t", "_ZnamSt11align_val_t")
                && are_ours!("_ZdlPv", "_ZdaPv", "_ZdlPvSt11align_val_t", "_ZdaPvSt11align_val_t"),
        );
        IS_DIRECT.set(NONE_REPLACED.get() && process_heap::is_bound_here());
        if !NONE_REPLACED.get() {
            NOTHROW_FORMS.into_iter().for_each(RuntimeForm::look_up_for_good);
        }
    }
    look_for_replacements
};

/// `const std::nothrow_t&`.
type NoThrow = *const c_void;

/// Calls the function at an address, which may throw.
macro_rules! call {
    ($address:expr, ($($argument:ident),*) -> $result:ty) => {
        core::mem::transmute::<usize, unsafe extern "C-unwind" fn($(call!(@infer $argument)),*) -> $result>(
            $address,
        )($($argument),*)
    };
    (@infer $argument:ident) => { _ };
}

/// Never null: it throws instead.
#[inline(always)]
fn allocate(size: usize, align: usize) -> *mut u8 {
    let hit = SizeClass::of_common(size, align.max(MIN_ALIGN)).and_then(|class| small::try_pop(class, size));
    hit.map_or_else(|| allocate_or_throw(size, align), |object| object.as_ptr())
}

#[cold]
#[inline(never)]
extern "C-unwind" fn allocate_or_throw(size: usize, align: usize) -> *mut u8 {
    allocate_with_handler(size, align).unwrap_or_else(|| cxx_runtime::throw_bad_alloc(size))
}

/// Null when memory has run out.
#[inline(always)]
fn try_allocate(size: usize, align: usize) -> *mut u8 {
    if IS_DIRECT.get() {
        blocks::allocate(size, align.max(MIN_ALIGN))
    } else {
        process_heap::allocate(size, align)
    }
}

/// Tries for as long as there is a new-handler, which may throw.
#[inline(always)]
fn allocate_with_handler(size: usize, align: usize) -> Option<*mut u8> {
    loop {
        let block = try_allocate(size, align);
        if !block.is_null() {
            return Some(block);
        }
        cxx_runtime::new_handler()?();
    }
}

#[unsafe(export_name = "_Znwm")]
extern "C-unwind" fn new(size: usize) -> *mut u8 {
    if IS_DIRECT.get() { allocate(size, MIN_ALIGN) } else { allocate_or_throw(size, MIN_ALIGN) }
}

#[unsafe(export_name = "_ZnwmSt11align_val_t")]
extern "C-unwind" fn new_aligned(size: usize, align: usize) -> *mut u8 {
    if IS_DIRECT.get() { allocate(size, align) } else { allocate_or_throw(size, align) }
}

/// # Safety
/// The caller gives up `block`, which is null or came from the process's heap.
#[unsafe(export_name = "_ZdlPv")]
unsafe extern "C" fn delete(block: *mut u8) {
    // SAFETY: as the caller promises.
    unsafe {
        if IS_DIRECT.get() {
            return by_address::free(block);
        }
        cold_path();
        process_heap::free(block);
    }
}

/// # Safety
/// As for [`delete`], and the block was allocated with this alignment.
#[unsafe(export_name = "_ZdlPvSt11align_val_t")]
unsafe extern "C" fn delete_aligned(block: *mut u8, align: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        if IS_DIRECT.get() {
            return by_address::free(block);
        }
        cold_path();
        process_heap::deallocate(block, align);
    }
}

/// Goes by the address, since programs pass wrong sizes and libstdc++ ignores them: that of a record's header
/// without its tail, or of a base class. The `checked` feature aborts at a wrong size.
///
/// # Safety
/// The caller gives up `block`, which is null or came from this heap.
#[inline(always)]
unsafe fn free_sized(block: *mut u8, size: usize, align: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        if HEAR_OF_ALL && !block.is_null() {
            blocks::free(block, size, align.max(MIN_ALIGN));
        } else {
            by_address::free(block);
        }
    }
}

/// Each row is a form, the call that the standard defines it by, and what that comes to here.
macro_rules! derived_forms {
    ($($symbol:literal ($($argument:ident: $type:ty),*) -> $result:ty
        = $base:literal $passed:tt or $direct:expr;)*) => {$(
        const _: () = {
            /// # Safety
            /// The arguments are what the C++ standard requires for this form.
            #[unsafe(export_name = $symbol)]
            unsafe extern "C-unwind" fn form($($argument: $type),*) -> $result {
                // SAFETY: as the caller promises. The base is defined, here or by the program, with
                // this signature.
                unsafe {
                    if IS_DIRECT.get() {
                        return $direct;
                    }
                    cold_path();
                    call!(address_of!($base), $passed -> $result)
                }
            }
        };
    )*};
}

derived_forms! {
    "_Znam"(size: usize) -> *mut u8 = "_Znwm"(size) or allocate(size, MIN_ALIGN);
    "_ZnamSt11align_val_t"(size: usize, align: usize) -> *mut u8
        = "_ZnwmSt11align_val_t"(size, align) or allocate(size, align);

    "_ZdaPv"(block: *mut u8) -> () = "_ZdlPv"(block) or by_address::free(block);
    "_ZdlPvm"(block: *mut u8, size: usize) -> () = "_ZdlPv"(block) or free_sized(block, size, MIN_ALIGN);
    "_ZdaPvm"(block: *mut u8, size: usize) -> () = "_ZdaPv"(block) or free_sized(block, size, MIN_ALIGN);
    "_ZdlPvRKSt9nothrow_t"(block: *mut u8, _tag: NoThrow) -> () = "_ZdlPv"(block) or by_address::free(block);
    "_ZdaPvRKSt9nothrow_t"(block: *mut u8, _tag: NoThrow) -> () = "_ZdaPv"(block) or by_address::free(block);

    "_ZdaPvSt11align_val_t"(block: *mut u8, align: usize) -> ()
        = "_ZdlPvSt11align_val_t"(block, align) or by_address::free(block);
    "_ZdlPvmSt11align_val_t"(block: *mut u8, size: usize, align: usize) -> ()
        = "_ZdlPvSt11align_val_t"(block, align) or free_sized(block, size, align);
    "_ZdaPvmSt11align_val_t"(block: *mut u8, size: usize, align: usize) -> ()
        = "_ZdaPvSt11align_val_t"(block, align) or free_sized(block, size, align);
    "_ZdlPvSt11align_val_tRKSt9nothrow_t"(block: *mut u8, align: usize, _tag: NoThrow) -> ()
        = "_ZdlPvSt11align_val_t"(block, align) or by_address::free(block);
    "_ZdaPvSt11align_val_tRKSt9nothrow_t"(block: *mut u8, align: usize, _tag: NoThrow) -> ()
        = "_ZdaPvSt11align_val_t"(block, align) or by_address::free(block);
}

/// The forms that give null instead of throwing. Rust cannot catch what a new-handler or a replaced
/// `new` throws, so where either may run, the C++ runtime's own form does the work: it calls the
/// throwing form inside a `try`.
macro_rules! nothrow_forms {
    ($($symbol:literal = $base:literal ($size:ident $(, $align:ident)?);)*) => {
        static NOTHROW_FORMS: [&RuntimeForm; 4] = [$({
            static CATCHING: RuntimeForm = RuntimeForm::named($symbol);

            #[unsafe(export_name = $symbol)]
            extern "C" fn form($size: usize, $($align: usize,)? tag: NoThrow) -> *mut u8 {
                let align = MIN_ALIGN$(.max($align))?;
                if NONE_REPLACED.get() {
                    let block = try_allocate($size, align);
                    if !block.is_null() || cxx_runtime::new_handler().is_none() {
                        return block;
                    }
                }
                // SAFETY: both functions have the signatures that their names spell.
                unsafe {
                    match CATCHING.address() {
                        Some(catching) => call!(catching, ($size, $($align,)? tag) -> *mut u8),
                        None if NONE_REPLACED.get() => {
                            allocate_with_handler($size, align).unwrap_or(null_mut())
                        }
                        None => call!(address_of!($base), ($size $(, $align)?) -> *mut u8),
                    }
                }
            }
            &CATCHING
        }),*];
    };
}

nothrow_forms! {
    "_ZnwmRKSt9nothrow_t" = "_Znwm"(size);
    "_ZnamRKSt9nothrow_t" = "_Znam"(size);
    "_ZnwmSt11align_val_tRKSt9nothrow_t" = "_ZnwmSt11align_val_t"(size, align);
    "_ZnamSt11align_val_tRKSt9nothrow_t" = "_ZnamSt11align_val_t"(size, align);
}
