//! Code that asks the linker for what Rust cannot name.

/// The instructions that load a symbol's entry in the global offset table into `$register`.
macro_rules! load_address {
    ($register:literal, $symbol:literal) => {
        concat!("mov ", $register, ", qword ptr [rip + ", $symbol, "@GOTPCREL]")
    };
}
pub(crate) use load_address;

/// The body of a naked function that returns a symbol's entry in the global offset table.
macro_rules! return_address_of {
    ($symbol:literal) => {
        concat!($crate::system::arch::linking::load_address!("rax", $symbol), "\nret")
    };
}
pub(crate) use return_address_of;

/// The body of a function that passes `$name`, as a C string, to [`jump_to_found`] at the label `3`.
#[allow(unused_macros, reason = "only the preloaded library has such functions")]
macro_rules! pass_name {
    ($name:literal) => {
        concat!("lea rax, [rip + 2f]\n", "jmp 3f\n", "2: .asciz \"", $name, "\"")
    };
}
#[allow(unused_imports, reason = "as for the macro")]
pub(crate) use pass_name;

/// Calls `{find}` with that name, and jumps to its answer with the first three arguments as they were.
#[allow(unused_macros, reason = "as for `pass_name`")]
macro_rules! jump_to_found {
    () => {
        "push rdi
        push rsi
        push rdx
        mov rdi, rax
        call {find}
        pop rdx
        pop rsi
        pop rdi
        jmp rax"
    };
}
#[allow(unused_imports, reason = "as for the macro")]
pub(crate) use jump_to_found;
