//! The live samples, by address.
//!
//! Every free asks whether its block is one, so a *filter* stands before the tables: a count of the samples
//! that start in each 128 bytes. It repeats every 4 GiB, and only the parts that cover the heap are touched.
//! The tables keep the size that they needed at the peak: at most 96 bytes for each sample, or 0.5 MiB in all.

use crate::system::lock::{Lock, RawLock};
use crate::system::lock_order::rank;
use crate::system::memory::{Linux, Os};
use crate::system::relaxed::Relaxed;
use crate::table::{Table, Zeroable};

use super::AccountId;

const GRANULE_BITS: u32 = 7;
const COUNTS: usize = 1 << (u32::BITS - GRANULE_BITS);
/// A count that has reached this stays there.
const MANY: u8 = u8::MAX;
/// A prime, so that blocks at any regular spacing use them all.
const SHARD_COUNT: usize = 127;
/// Neighbouring blocks tend to be one thread's, so they share a shard. With many samples to a stripe, the
/// table that a thread is using stays in its CPU's cache.
const COUNTS_PER_STRIPE: usize = (2 << 20) >> GRANULE_BITS;

#[derive(Clone, Copy)]
pub struct Sample {
    pub owner: AccountId,
    pub weight: usize,
}

// SAFETY: integers only, and zero is the id of no account.
unsafe impl Zeroable for Sample {}

macro_rules! filter_symbol {
    () => {
        concat!(
            "rseq_alloc_v",
            env!("CARGO_PKG_VERSION_MAJOR"),
            "_",
            env!("CARGO_PKG_VERSION_MINOR"),
            "_sample_filter"
        )
    };
}

// As a Rust static, its zeroes would be stored in the crate's metadata.
core::arch::global_asm!(
    ".pushsection .bss.rseq_alloc_sample_filter, \"aw\", @nobits",
    concat!(".globl ", filter_symbol!()),
    concat!(".hidden ", filter_symbol!()),
    ".balign 64",
    concat!(filter_symbol!(), ": .zero {}"),
    ".popsection",
    const COUNTS,
);

unsafe extern "C" {
    /// Each count is written under its shard's lock. Whoever frees a block has seen it allocated, and so
    /// sees it counted.
    #[link_name = filter_symbol!()]
    safe static FILTER: [Relaxed<u8>; COUNTS];
}

#[repr(align(128))]
struct Shard(Lock<Table<Sample>>);

rank!(Table<Sample>, Observer);

static SHARDS: [Shard; SHARD_COUNT] = [const { Shard(Lock::new(Table::new())) }; SHARD_COUNT];

/// Keeps huge pages out of the filter, where one count would cost 2 MiB or more. A write to a neighbouring
/// variable may have brought one in already.
///
/// # Safety
/// No sample has been taken yet.
pub unsafe fn prepare_filter() {
    let start = FILTER.as_ptr().addr();
    let pages = Linux.whole_pages(start..start + COUNTS);
    Linux.advise_huge(pages.start, pages.len(), false);
    // SAFETY: as the caller promises, every count is still zero.
    unsafe { Linux.release(pages.start, pages.len()) };
}

#[inline(always)]
fn position(address: usize) -> usize {
    (address as u32 >> GRANULE_BITS) as usize
}

fn shard(address: usize) -> &'static Lock<Table<Sample>> {
    &SHARDS[position(address) / COUNTS_PER_STRIPE % SHARD_COUNT].0
}

/// False for nearly all blocks that are not samples.
#[inline(always)]
pub fn may_hold(address: usize) -> bool {
    FILTER[position(address)].get() != 0
}

/// `None` if the kernel refuses the memory.
pub fn insert(address: usize, sample: Sample) -> Option<()> {
    let (mut table, count) = (shard(address).lock(), &FILTER[position(address)]);
    table.insert(address, sample).map(|()| count.set(count.get().saturating_add(1)))
}

/// Removes the sample at this address, if there is one.
#[inline(always)]
pub fn take(address: usize) -> Option<Sample> {
    may_hold(address).then(|| remove(address)).flatten()
}

#[cold]
#[inline(never)]
fn remove(address: usize) -> Option<Sample> {
    let (mut table, count) = (shard(address).lock(), &FILTER[position(address)]);
    table.remove(address).inspect(|_| count.set(count.get() - u8::from(count.get() != MANY)))
}

pub fn for_each_lock(visit: &mut impl FnMut(&RawLock)) {
    SHARDS.iter().for_each(|shard| visit(shard.0.raw()));
}
