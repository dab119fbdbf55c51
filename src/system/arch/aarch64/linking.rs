//! Code that asks the linker for what Rust cannot name.

/// The instructions that load a symbol's entry in the global offset table into `$register`.
macro_rules! load_address {
    ($register:literal, $symbol:literal) => {
        concat!(
            concat!("adrp ", $register, ", :got:", $symbol, "\n"),
            concat!("ldr ", $register, ", [", $register, ", :got_lo12:", $symbol, "]"),
        )
    };
}
pub(crate) use load_address;

/// The body of a naked function that returns a symbol's entry in the global offset table.
macro_rules! return_address_of {
    ($symbol:literal) => {
        concat!("bti c\n", $crate::system::arch::linking::load_address!("x0", $symbol), "\nret")
    };
}
pub(crate) use return_address_of;

/// The body of a function that passes `$name`, as a C string, to [`jump_to_found`] at the label `3`.
#[allow(unused_macros, reason = "only the preloaded library has such functions")]
macro_rules! pass_name {
    ($name:literal) => {
        concat!("bti c\n", "adr x9, 2f\n", "b 3f\n", "2: .asciz \"", $name, "\"\n", ".balign 4")
    };
}
#[allow(unused_imports, reason = "as for the macro")]
pub(crate) use pass_name;

/// Calls `{find}` with that name, and jumps to its answer with the first three arguments as they were.
#[allow(unused_macros, reason = "as for `pass_name`")]
macro_rules! jump_to_found {
    () => {
        "stp x0, x1, [sp, #-32]!
        stp x2, x30, [sp, #16]
        mov x0, x9
        bl {find}
        mov x16, x0
        ldp x2, x30, [sp, #16]
        ldp x0, x1, [sp], #32
        br x16"
    };
}
#[allow(unused_imports, reason = "as for the macro")]
pub(crate) use jump_to_found;
