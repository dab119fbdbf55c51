//! Stack frames, and the state of a thread at a fault.

use core::arch::asm;
use core::mem::offset_of;

use crate::system::arch::{Registers, Saved};

/// The registers' numbers in unwind tables.
pub const STACK_POINTER: u16 = 31;
pub const FRAME_POINTER: u16 = 29;
pub const RETURN_ADDRESS: u16 = 30;

/// A frame's size is a multiple of this.
pub const FRAME_UNIT: usize = 16;
/// The low bits of an address that do not tell two instructions apart.
pub const INSTRUCTION_SHIFT: u32 = 2;
/// The bits that [`pack`] fills: the return address's place in words, and two flags.
pub const SAVED_BITS: u32 = 7;

const WORDS: usize = 1 << 5;
/// The place is counted from the frame's bottom, where GCC saves registers. LLVM saves them at the top.
const FROM_BOTTOM: usize = 1 << 5;
/// The frame pointer lies just below the return address.
const WITH_FRAME: usize = 1 << 6;

/// `None` if it does not fit.
pub fn pack(saved: Saved, frame_bytes: usize) -> Option<usize> {
    let place = match saved.link / 8 {
        words @ ..WORDS => words,
        _ => FROM_BOTTOM | Some(frame_bytes.checked_sub(saved.link)? / 8).filter(|&words| words < WORDS)?,
    };
    match saved.frame {
        0 => Some(place),
        frame => (frame == saved.link + 8).then_some(WITH_FRAME | place),
    }
}

pub fn unpack(bits: usize, frame_bytes: usize) -> Saved {
    let bytes = bits % WORDS * 8;
    let link = if bits & FROM_BOTTOM == 0 { bytes } else { frame_bytes - bytes };
    Saved { frame: if bits & WITH_FRAME == 0 { 0 } else { link + 8 }, link }
}

/// The address that a saved return address stands for: pointer authentication signs it in its high bits.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    let address;
    // SAFETY: this strips the signature, or does nothing on a processor that has none.
    unsafe { asm!("xpaclri", inout("x30") saved => address, options(pure, nomem, nostack, preserves_flags)) };
    address
}

/// The registers of the function into which this is inlined.
#[inline(always)]
pub fn registers_here() -> Registers {
    let (pc, stack, frame, link);
    // SAFETY: this only copies registers.
    unsafe {
        asm!(
            "adr x9, .", "mov x10, sp", "mov x11, x29", "mov x12, x30",
            out("x9") pc, out("x10") stack, out("x11") frame, out("x12") link,
            options(preserves_flags),
        );
    }
    Registers { pc, stack, frame, link }
}

/// The registers of the code that a signal interrupted.
pub fn registers_in(context: &libc::ucontext_t) -> Registers {
    let state = &context.uc_mcontext;
    let [pc, stack, frame, link] =
        [state.pc, state.sp, state.regs[29], state.regs[30]].map(|word| word as usize);
    Registers { pc, stack, frame, link }
}

/// Whether the access that faulted was a write. The kernel says so in one of the records that follow the
/// registers, each of which starts with a tag and its length.
pub fn was_writing(context: &libc::ucontext_t) -> bool {
    const FIRST_RECORD: usize = (offset_of!(libc::mcontext_t, pstate) + 8).next_multiple_of(16);
    const SYNDROME_TAG: u32 = 0x4553_5201;
    const WRITE_BIT: u32 = 1 << 6;
    let state = (&raw const context.uc_mcontext).cast::<u8>();
    let mut offset = FIRST_RECORD;
    while offset + 16 <= size_of::<libc::mcontext_t>() {
        // SAFETY: these bytes lie in the context, and the kernel has written each record up to one of no length.
        let word = |index| unsafe { state.add(offset).cast::<u32>().add(index).read() };
        match (word(0), word(1)) {
            (SYNDROME_TAG, _) => return word(2) & WRITE_BIT != 0,
            (_, 0) => break,
            (_, length) => offset += length as usize,
        }
    }
    false
}
