//! How to find the caller's frame from an address in a function: read from `.eh_frame`, then cached.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Register, RegisterRule, UnwindContext,
    UnwindContextStorage, UnwindSection, UnwindTableRow, X86_64,
};

use crate::system::objects::{UnwindTables, is_loaded};
use crate::table::scatter;

/// The register that a frame's top is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Rsp,
    Rbp,
}

/// The return address lies just below the frame's top.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub base: Base,
    /// From the base up to the top.
    pub frame_bytes: usize,
    /// From the top down to the caller's `rbp`; zero if that is still in the register.
    pub rbp_depth: usize,
}

const INDEX_BITS: u32 = 12;
const FRAME_BITS: u32 = 14;
const DEPTH_BITS: u32 = 5;
const RULE_BITS: u32 = FRAME_BITS + DEPTH_BITS + 1;
/// What is left of an entry beside the rule and the high bits of a 47-bit address.
const CODE_BITS: u32 = u64::BITS - RULE_BITS - (47 - INDEX_BITS);

/// From high to low: the address's high bits, a hash of the code there, and the rule. The hash
/// mostly tells when another library has taken the place of a closed one.
static CACHE: [AtomicU64; 1 << INDEX_BITS] = [const { AtomicU64::new(0) }; 1 << INDEX_BITS];

/// Zero ends the stack. `None` for a rule that does not fit.
fn pack(rule: Option<Rule>) -> Option<u64> {
    let Some(Rule { base, frame_bytes, rbp_depth }) = rule else { return Some(0) };
    let words = |bytes: usize, bits: u32| {
        (bytes.is_multiple_of(8) && bytes / 8 < 1 << bits).then_some(bytes as u64 / 8)
    };
    let (frame, depth) = (words(frame_bytes, FRAME_BITS)?, words(rbp_depth, DEPTH_BITS)?);
    Some((u64::from(base == Base::Rbp) << DEPTH_BITS | depth) << FRAME_BITS | frame)
}

fn unpack(entry: u64) -> Option<Rule> {
    let field = |shift: u32, bits: u32| (entry >> shift) as usize % (1 << bits);
    let base = if field(RULE_BITS - 1, 1) == 1 { Base::Rbp } else { Base::Rsp };
    let rule =
        Rule { base, frame_bytes: 8 * field(0, FRAME_BITS), rbp_depth: 8 * field(FRAME_BITS, DEPTH_BITS) };
    (field(0, RULE_BITS) != 0).then_some(rule)
}

/// The rule at `pc`, which this thread should return to, but may be any number. `None` ends the stack.
#[inline]
pub fn at(pc: usize) -> Option<Rule> {
    let high = (pc >> INDEX_BITS) as u64;
    let slot = &CACHE[(pc ^ pc >> INDEX_BITS) % CACHE.len()];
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

/// Room for the sixteen registers and the return address, and for nested saved states.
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
    let (frames, bases) = (EhFrame::new(from(start as usize), LittleEndian), bases.set_eh_frame(start));
    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let table = index.table()?;
    let row =
        table.unwind_info_for_address(&frames, &bases, &mut context, pc as u64, EhFrame::cie_from_offset);
    Some(rule_in(row.ok()?))
}

fn rule_in(row: &UnwindTableRow<usize, OnStack>) -> Option<Rule> {
    let (base, offset) = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: X86_64::RSP, offset } => (Base::Rsp, offset),
        CfaRule::RegisterAndOffset { register: X86_64::RBP, offset } => (Base::Rbp, offset),
        _ => return None,
    };
    let rbp_depth = match row.register(X86_64::RBP) {
        None | Some(RegisterRule::Undefined | RegisterRule::SameValue) => 0,
        Some(RegisterRule::Offset(offset @ ..0)) if offset % 8 == 0 => offset.unsigned_abs() as usize,
        _ => return None,
    };
    let frame_bytes = usize::try_from(offset).ok()?;
    (row.register(X86_64::RA) == Some(RegisterRule::Offset(-8))).then_some(Rule {
        base,
        frame_bytes,
        rbp_depth,
    })
}
