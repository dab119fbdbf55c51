//! How to find the caller's frame from an address in a function: read from `.eh_frame`, then cached.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Register, RegisterRule, UnwindContext,
    UnwindContextStorage, UnwindSection, UnwindTableRow, Vendor,
};

use crate::system::arch::frames::{
    self, FRAME_POINTER, FRAME_UNIT, INSTRUCTION_SHIFT, RETURN_ADDRESS, SAVED_BITS, STACK_POINTER,
};
use crate::system::arch::{ADDRESS_BITS, Saved};
use crate::system::objects::{UnwindTables, is_loaded};
use crate::table::scatter;

/// The register that a frame's top is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Stack,
    Frame,
}

/// Where a frame's top is, and what lies below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub base: Base,
    /// From the base up to the top.
    pub frame_bytes: usize,
    pub saved: Saved,
}

const INDEX_BITS: u32 = 12;
/// Rules are cached for frames below 128 KiB.
const FRAME_BITS: u32 = ((128 << 10) / FRAME_UNIT).ilog2();
const RULE_BITS: u32 = FRAME_BITS + SAVED_BITS + 1;
/// What is left of an entry beside the rule and the high bits of an instruction's number.
const CODE_BITS: u32 = u64::BITS - RULE_BITS - (ADDRESS_BITS - INSTRUCTION_SHIFT - INDEX_BITS);

/// From high to low: the address's high bits, a hash of the code there, and the rule. The hash
/// mostly tells when another library has taken the place of a closed one.
static CACHE: [AtomicU64; 1 << INDEX_BITS] = [const { AtomicU64::new(0) }; 1 << INDEX_BITS];

/// Zero ends the stack. `None` for a rule that does not fit.
fn pack(rule: Option<Rule>) -> Option<u64> {
    let Some(Rule { base, frame_bytes, saved }) = rule else { return Some(0) };
    let (units, saved) = (frame_bytes / FRAME_UNIT, frames::pack(saved, frame_bytes)?);
    let packed = (usize::from(base == Base::Frame) << SAVED_BITS | saved) << FRAME_BITS | units;
    (frame_bytes.is_multiple_of(FRAME_UNIT) && (1..1 << FRAME_BITS).contains(&units)).then_some(packed as u64)
}

fn unpack(entry: u64) -> Option<Rule> {
    let field = |shift: u32, bits: u32| (entry >> shift) as usize % (1 << bits);
    let base = if field(RULE_BITS - 1, 1) == 1 { Base::Frame } else { Base::Stack };
    let frame_bytes = FRAME_UNIT * field(0, FRAME_BITS);
    (frame_bytes != 0).then(|| Rule {
        base,
        frame_bytes,
        saved: frames::unpack(field(FRAME_BITS, SAVED_BITS), frame_bytes),
    })
}

/// The rule at `pc`, which this thread should return to, but may be any number. `None` ends the stack.
#[inline]
pub fn at(pc: usize) -> Option<Rule> {
    let instruction = pc >> INSTRUCTION_SHIFT;
    let high = (instruction >> INDEX_BITS) as u64;
    let slot = &CACHE[(instruction ^ instruction >> INDEX_BITS) % CACHE.len()];
    let tag = || {
        // SAFETY: called only for an address that is in a loaded object.
        let code = unsafe { ((pc & !7) as *const u64).read_volatile() };
        high << CODE_BITS | scatter(code) >> (u64::BITS - CODE_BITS)
    };
    let entry = slot.load(Relaxed);
    if entry != 0 && entry >> (RULE_BITS + CODE_BITS) == high && is_loaded(pc) && entry >> RULE_BITS == tag()
    {
        return unpack(entry);
    }
    let rule = read(pc, &UnwindTables::covering(pc)?)?;
    if let Some(packed) = pack(rule) {
        slot.store(tag() << RULE_BITS | packed, Relaxed);
    }
    rule
}

/// Room for the registers that a function may save, and for nested saved states.
struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = [(Register, RegisterRule<usize>); 32];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

/// `None` if the tables lack `pc`, and `Some(None)` if its frame is the last or cannot be followed.
#[inline(never)]
fn read(pc: usize, tables: &UnwindTables) -> Option<Option<Rule>> {
    // SAFETY: the tables stay loaded while their code is on the stack, and the parser reads only
    // the records that the index leads to.
    let from = |start: usize| unsafe {
        core::slice::from_raw_parts(start as *const u8, tables.end.saturating_sub(start))
    };
    let bases = BaseAddresses::default().set_eh_frame_hdr(tables.index as u64);
    let index = EhFrameHdr::new(from(tables.index), LittleEndian).parse(&bases, 8).ok()?;
    let start = index.eh_frame_ptr().direct().ok()?;
    let (mut frames, bases) = (EhFrame::new(from(start as usize), LittleEndian), bases.set_eh_frame(start));
    // This only adds the instruction that marks a signed return address, which other tables never hold.
    frames.set_vendor(Vendor::AArch64);
    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let table = index.table()?;
    let row =
        table.unwind_info_for_address(&frames, &bases, &mut context, pc as u64, EhFrame::cie_from_offset);
    Some(rule_in(row.ok()?))
}

fn rule_in(row: &UnwindTableRow<usize, OnStack>) -> Option<Rule> {
    let (base, offset) = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: Register(STACK_POINTER), offset } => (Base::Stack, offset),
        CfaRule::RegisterAndOffset { register: Register(FRAME_POINTER), offset } => (Base::Frame, offset),
        _ => return None,
    };
    let depth_of = |register| match row.register(Register(register)) {
        None | Some(RegisterRule::Undefined | RegisterRule::SameValue) => Some(0),
        Some(RegisterRule::Offset(offset @ ..0)) if offset % 8 == 0 => Some(offset.unsigned_abs() as usize),
        _ => None,
    };
    // A thread's first function says so with a return address that is undefined.
    if row.register(Register(RETURN_ADDRESS)) == Some(RegisterRule::Undefined) {
        return None;
    }
    let saved = Saved { frame: depth_of(FRAME_POINTER)?, link: depth_of(RETURN_ADDRESS)? };
    Some(Rule { base, frame_bytes: usize::try_from(offset).ok()?, saved })
}
