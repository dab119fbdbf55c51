//! Stack frames, and the state of a thread at a fault.

use core::arch::asm;

use crate::system::arch::{Registers, Saved};

/// The registers' numbers in unwind tables.
pub const STACK_POINTER: u16 = 7;
pub const FRAME_POINTER: u16 = 6;
pub const RETURN_ADDRESS: u16 = 16;

/// A frame's size is a multiple of this.
pub const FRAME_UNIT: usize = 8;
/// The low bits of an address that do not tell two instructions apart.
pub const INSTRUCTION_SHIFT: u32 = 0;
/// The bits that [`pack`] fills.
pub const SAVED_BITS: u32 = 5;

/// `None` if it does not fit. The return address is always at the frame's top.
pub fn pack(saved: Saved, _frame_bytes: usize) -> Option<usize> {
    (saved.link == 8 && saved.frame / 8 < 1 << SAVED_BITS).then_some(saved.frame / 8)
}

pub fn unpack(bits: usize, _frame_bytes: usize) -> Saved {
    Saved { frame: 8 * bits, link: 8 }
}

/// The address that a saved return address stands for.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    saved
}

/// The registers of the function into which this is inlined.
#[inline(always)]
pub fn registers_here() -> Registers {
    let (pc, stack, frame);
    // SAFETY: this only copies registers.
    unsafe {
        asm!(
            "lea rax, [rip - 1]", "mov rcx, rsp", "mov rdx, rbp",
            out("rax") pc, out("rcx") stack, out("rdx") frame,
            options(preserves_flags),
        );
    }
    Registers { pc, stack, frame, link: 0 }
}

/// The registers of the code that a signal interrupted.
pub fn registers_in(context: &libc::ucontext_t) -> Registers {
    let [pc, stack, frame] = [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP]
        .map(|name| context.uc_mcontext.gregs[name as usize] as usize);
    Registers { pc, stack, frame, link: 0 }
}

/// Whether the access that faulted was a write.
pub fn was_writing(context: &libc::ucontext_t) -> bool {
    context.uc_mcontext.gregs[libc::REG_ERR as usize] & 2 != 0
}
