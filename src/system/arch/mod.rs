//! The processor. Every instruction, register and address width is in its architecture's folder, here or
//! in `asm/`. The folders have the same files, which define the same names.

#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod target;

#[cfg(feature = "profiling")]
pub use self::target::frames;
pub use self::target::{
    ADDRESS_BITS, VDSO_CLOCK_GETTIME, VDSO_GETCPU, bytes_at_least, call_on_stack, is_single_stepped, linking,
    old_glibc_had_threads, prefetch, prefetch_for_later, sections, stack_pointer, syscall, thread_pointer,
};
#[cfg(feature = "malloc")]
pub use self::target::{storage, vfork};

/// What unwinding needs of a thread's state.
#[cfg(feature = "profiling")]
#[derive(Clone, Copy)]
pub struct Registers {
    /// An address inside the instruction that is being run.
    pub pc: usize,
    pub stack: usize,
    pub frame: usize,
    /// The return address, where a register may hold it. Otherwise zero.
    pub link: usize,
}

/// How far below a frame's top the caller's registers are saved, in bytes. Zero means still in the register.
#[cfg(feature = "profiling")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    pub frame: usize,
    pub link: usize,
}
