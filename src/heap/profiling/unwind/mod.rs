//! Call stacks, from the unwind tables that every program carries.
//!
//! The system's unwinder is not used: it allocates while it holds a lock, and `fork` can leave that
//! lock held. This one takes no lock. It follows the frames that compilers make, and stops at any
//! other, such as a signal's or one without tables. Tables can be wrong, and a cached rule can be a
//! closed library's, so it asks the kernel about each page of the stack before reading it.

mod rules;

use self::rules::{Base, Rule};
use crate::system::arch::Registers;
use crate::system::arch::frames::{code_address, registers_here};
use crate::system::memory::SMALLEST_PAGE;
use crate::system::syscall::word_holds;

const MOST_FRAMES: usize = 128;
/// A frame larger than this means that the tables or the registers are wrong.
const LARGEST_FRAME: usize = 16 << 20;

/// Reads the stack, and remembers the last page that proved readable.
struct Reader {
    page: Option<usize>,
}

impl Reader {
    /// The aligned word at `address`, if it can be read.
    fn word(&mut self, address: usize) -> Option<usize> {
        if self.page != Some(address / SMALLEST_PAGE) {
            word_holds(address, 0)?;
            self.page = Some(address / SMALLEST_PAGE);
        }
        // SAFETY: the page is readable, and under any true rule it is this thread's stack.
        Some(unsafe { (address as *const usize).read_volatile() })
    }
}

/// The caller's registers at its call.
///
/// # Safety
/// `callee` holds the registers of a frame that is live on this thread.
unsafe fn caller_of(callee: Registers, stack: &mut Reader) -> Option<Registers> {
    let Rule { base, frame_bytes, saved } = rules::at(callee.pc)?;
    let top = if base == Base::Frame { callee.frame } else { callee.stack }.checked_add(frame_bytes)?;
    // Only a function that leaves its return address in a register can do without a frame.
    if !(saved.link.min(8)..=LARGEST_FRAME).contains(&top.wrapping_sub(callee.stack))
        || !top.is_multiple_of(8)
    {
        return None;
    }
    let mut restore = |depth, now| if depth == 0 { Some(now) } else { stack.word(top.checked_sub(depth)?) };
    let frame = restore(saved.frame, callee.frame)?;
    let pc = code_address(restore(saved.link, callee.link)?).checked_sub(1)?;
    Some(Registers { pc, stack: top, frame, link: 0 })
}

/// An address inside each call of a stack, innermost first. All zeroes is empty.
#[derive(Clone, Copy)]
pub struct Stack {
    depth: usize,
    frames: [usize; MOST_FRAMES],
}

impl Stack {
    pub const EMPTY: Self = Self { depth: 0, frames: [0; MOST_FRAMES] };

    pub fn frames(&self) -> &[usize] {
        &self.frames[..self.depth]
    }

    /// Takes the calling thread's stack, from this function outward.
    #[inline(never)]
    pub fn capture(&mut self) {
        // SAFETY: this frame is live until the walk is over.
        unsafe { self.capture_from(registers_here()) };
    }

    /// # Safety
    /// `registers` are those of a frame that is live on this thread.
    #[inline(always)]
    pub unsafe fn capture_from(&mut self, registers: Registers) {
        let mut stack = Reader { page: None };
        // SAFETY: as the caller promises, and the caller of a live frame is live.
        let calls = core::iter::successors(Some(registers), |&frame| unsafe { caller_of(frame, &mut stack) });
        self.depth = self.frames.iter_mut().zip(calls).map(|(slot, frame)| *slot = frame.pc).count();
        // Keeps the walk from becoming a tail call, which would end the frame that it starts in.
        core::hint::black_box(self.depth);
    }
}

#[cfg(test)]
mod tests {
    use core::ffi::{c_int, c_void};
    use core::hint::black_box;

    use super::*;

    type Visitor = extern "C" fn(*mut c_void, &mut Vec<usize>) -> c_int;
    unsafe extern "C" {
        #[expect(improper_ctypes, reason = "the list is only handed on to the visitor")]
        fn _Unwind_Backtrace(visit: Visitor, frames: &mut Vec<usize>) -> c_int;
        fn _Unwind_GetIP(context: *mut c_void) -> usize;
    }

    #[inline(never)]
    fn compare_with_the_systems_unwinder() {
        extern "C" fn visit(context: *mut c_void, frames: &mut Vec<usize>) -> c_int {
            // SAFETY: the unwinder passes its context.
            frames.extend(unsafe { _Unwind_GetIP(context) }.checked_sub(1));
            0
        }
        let (mut ours, mut theirs) = (Stack::EMPTY, Vec::new());
        ours.capture();
        // SAFETY: the visitor matches the list.
        unsafe { _Unwind_Backtrace(visit, &mut theirs) };
        let depth = (theirs.len() - 1).min(MOST_FRAMES - 2);
        assert_eq!(ours.frames()[2..], theirs[1..][..depth]);
    }

    #[repr(align(256))]
    struct Aligned([u8; 256]);

    #[inline(never)]
    fn descend(depth: usize) {
        #[inline(never)]
        fn holding<T>(make: impl Fn() -> T, depth: usize) {
            let local = make();
            descend(black_box(depth));
            black_box(&local);
        }
        match depth {
            0 => compare_with_the_systems_unwinder(),
            5 => holding(|| [0u8; 200_000], 4),
            _ if depth.is_multiple_of(2) => holding(|| Aligned([0; 256]), depth - 1),
            _ => holding(|| Aligned([0; 256]).0[0], depth - 1),
        }
    }

    #[test]
    fn a_rule_that_leads_off_the_stack_ends_the_walk() {
        // Nothing is ever mapped this low.
        let registers = Registers { pc: descend as *const () as usize, stack: 16, frame: 0, link: 0 };
        let mut stack = Stack::EMPTY;
        // SAFETY: the walk is to find that the frame cannot be read.
        unsafe { stack.capture_from(registers) };
        assert_eq!(stack.frames(), [registers.pc]);
    }

    #[test]
    fn stacks_match_the_systems_through_small_huge_and_aligned_frames_cached_or_not() {
        [0, 8, 8, 200].into_iter().for_each(descend);
    }
}
