//! The `accounts` feature: who holds the heap's memory. This file picks the blocks that are charged.
//!
//! *Marks* fall on the bytes that a thread allocates, [`INTERVAL`] apart on average. A block that holds one
//! is a *sample*: it is charged to the thread's account as `INTERVAL` bytes, its *weight*. A block's chance
//! is its size over `INTERVAL`, so the sum has no bias. Above [`EXACT_ABOVE`], every block is a sample
//! and weighs its own size. A sample is an ordinary block, which its free finds in a table.
//!
//! | module | job |
//! |---|---|
//! | `blocks` | allocating and freeing, counted |
//! | `samples` | the live samples, by address |
//! | `listing` | the largest accounts, for the statistics |
//! | `threads` | passing an account to new threads |
//! | `figures` | adding bytes to an account and its ancestors, and comparing them with limits |
//! | `callbacks`, `sleepers` | the callbacks to run and the tasks to wake when a limit is passed |
//! | `records`, `shelves` | each account's record, which outlives its handles and is then used again |
//!
//! `entry::accounts` has the calls. All sizes here are usable sizes.

pub mod blocks;
mod callbacks;
mod figures;
pub mod listing;
mod name;
mod per_process;
mod records;
mod samples;
mod shelves;
mod sleepers;
pub mod threads;

pub use self::callbacks::Watch;
pub use self::name::Name;
pub use self::records::{AccountId, Handle};
use self::samples::Sample;
pub(super) use self::samples::prepare_filter;
pub use self::sleepers::Sleeper;
use crate::heap::exempt::exempt_from_hard_limit;
use crate::system::clock::now;
use crate::system::hint::cold_path;
use crate::system::local::{Accounting, local};
use crate::system::lock::RawLock;
use crate::system::thread;
use crate::table::scatter;

const INTERVAL: usize = 16 << 10;
/// Also the shortest gap between marks, so that no other block holds two.
const EXACT_ABOVE: usize = INTERVAL / 2;
/// A sample's weight follows a resize up to this. Without a bound, one tiny block that grew a
/// millionfold would stand for thousands of such blocks.
const HEAVIEST_ESTIMATE: usize = 8 * INTERVAL;

/// Makes `account` the calling thread's, and gives the one that was.
#[inline]
pub fn enter(account: AccountId) -> AccountId {
    AccountId::from_word(local().accounting.account.replace(account.to_word()))
}

#[inline]
pub fn current() -> AccountId {
    AccountId::from_word(local().accounting.account.get())
}

/// The name of the top-level account that the calling thread's blocks count for. No lock may be held.
#[cfg(feature = "profiling")]
pub fn current_name() -> Option<Name> {
    current().top_name()
}

#[inline]
pub fn thread_allocated_bytes() -> u64 {
    let state = &local().accounting;
    state.allocated_at_mark.get().wrapping_sub(state.countdown.get() as u64)
}

#[inline]
pub fn thread_freed_bytes() -> u64 {
    local().accounting.freed.get()
}

/// Visits the locks, of which no thread holds two.
pub fn for_each_lock(visit: &mut impl FnMut(&RawLock)) {
    visit(records::lock());
    shelves::for_each_lock(visit);
    samples::for_each_lock(visit);
}

/// In a forked child, which must run none of its parent's callbacks and wakers.
pub fn forget_after_fork() {
    callbacks::forget_after_fork();
    sleepers::forget_after_fork();
}

/// Runs `work`, which allocates for the accounts' own lists: in no account, and past the hard limit. It must
/// not unwind.
pub fn bookkeeping<T>(work: impl FnOnce() -> T) -> T {
    let account = enter(AccountId::NONE);
    let result = exempt_from_hard_limit(work);
    enter(account);
    result
}

impl Accounting {
    /// From one mark to the next: evenly spread from half of the interval to one and a half.
    fn gap(&self) -> usize {
        EXACT_ABOVE + self.random_below(INTERVAL)
    }

    /// From a random byte to the next mark. With a whole gap, a short-lived thread would count too little.
    fn first_gap(&self) -> usize {
        loop {
            let offset = self.random_below(EXACT_ABOVE + INTERVAL);
            if offset < self.gap() {
                return offset;
            }
        }
    }

    fn random_below(&self, bound: usize) -> usize {
        self.random.set(self.random.get().wrapping_add(0x632b_e59b_d9b4_e019));
        (((scatter(scatter(self.random.get())) >> 32) * bound as u64) >> 32) as usize
    }

    /// Moves the mark, and leaves the count of allocated bytes as it is.
    fn postpone(&self, bytes: usize) {
        self.countdown.set(self.countdown.get().wrapping_add(bytes));
        self.count_unmarked(bytes);
    }

    /// Counts allocated bytes on which no mark can fall.
    fn count_unmarked(&self, bytes: usize) {
        self.allocated_at_mark.set(self.allocated_at_mark.get().wrapping_add(bytes as u64));
    }
}

/// Counts a new block, and gives it back.
#[inline(always)]
fn note_allocation(block: *mut u8, bytes: usize) -> *mut u8 {
    if bytes <= EXACT_ABOVE { note_small_allocation(block, bytes) } else { weigh_exactly(block, bytes) }
}

/// The same for at most [`EXACT_ABOVE`] bytes.
#[inline(always)]
fn note_small_allocation(block: *mut u8, bytes: usize) -> *mut u8 {
    debug_assert!((1..=EXACT_ABOVE).contains(&bytes));
    let countdown = &local().accounting.countdown;
    let (left, passes_mark) = countdown.get().overflowing_sub(bytes);
    countdown.set(left);
    if passes_mark {
        cold_path();
        return weigh_marked(block);
    }
    block
}

/// Samples the block that has used up the countdown. A thread's first block does that without a mark.
#[cold]
#[inline(never)]
extern "C" fn weigh_marked(block: *mut u8) -> *mut u8 {
    let state = &local().accounting;
    if state.random.get() == 0 {
        state.random.set((now().as_nanos() as u64 ^ (thread::identity() as u64).rotate_left(32)) | 1);
        state.postpone(state.first_gap());
    }
    if state.countdown.get().cast_signed() < 0 {
        state.postpone(state.gap());
        charge(block, INTERVAL);
    }
    block
}

#[cold]
#[inline(never)]
extern "C" fn weigh_exactly(block: *mut u8, bytes: usize) -> *mut u8 {
    local().accounting.count_unmarked(bytes);
    charge(block, bytes);
    block
}

fn charge(block: *mut u8, weight: usize) {
    let owner = current();
    if owner.charge(weight) {
        keep(block, Sample { owner, weight });
    }
}

/// Records a sample that has been charged. One whose free could not be heard is taken back.
fn keep(block: *mut u8, sample: Sample) {
    if samples::insert(block.addr(), sample).is_none() {
        sample.owner.credit(sample.weight);
    }
}

#[inline(always)]
fn count_freed(bytes: usize) {
    let freed = &local().accounting.freed;
    freed.set(freed.get().wrapping_add(bytes as u64));
}

/// Credits a block's owner, if it is a sample. It must not have been freed yet, or another thread could
/// be given its address meanwhile.
#[inline(always)]
fn end_sample(block: *mut u8) {
    if let Some(Sample { owner, weight }) = samples::take(block.addr()) {
        owner.credit(weight);
    }
}

/// Runs `resize` on a block of `old_bytes` that is to hold at most `new_size`, and counts the result as a free and an
/// allocation. It gives the new block and its bytes, or `None` if the old one stays as it was.
#[inline(always)]
fn note_resize(
    block: *mut u8,
    old_bytes: usize,
    new_size: usize,
    resize: impl FnOnce() -> Option<(*mut u8, usize)>,
) -> *mut u8 {
    if old_bytes > EXACT_ABOVE || samples::may_hold(block.addr()) {
        cold_path();
        return resize_owned(block, old_bytes, new_size > old_bytes, resize);
    }
    match resize() {
        Some(resized) if resized == (block, old_bytes) => block,
        Some((new, new_bytes)) => {
            count_freed(old_bytes);
            note_allocation(new, new_bytes)
        }
        None => core::ptr::null_mut(),
    }
}

/// The same for a block whose owner may be known. A large one that is no sample is known to have none.
#[inline(never)]
fn resize_owned(
    block: *mut u8,
    old_bytes: usize,
    may_grow: bool,
    resize: impl FnOnce() -> Option<(*mut u8, usize)>,
) -> *mut u8 {
    let (sample, caller) = (samples::take(block.addr()), current());
    let owner = sample.map_or(AccountId::NONE, |sample| sample.owner);
    let is_exact = sample.map_or(old_bytes > EXACT_ABOVE, |sample| sample.weight == old_bytes);
    // The owner of most small blocks is unknown, so inside an account those are sampled afresh. Their few
    // samples must then end too, or they would count twice.
    let keeps_owner = |grows: bool| match caller {
        AccountId::NONE => is_exact || sample.is_some(),
        _ => is_exact && (!grows || owner == caller),
    };
    if keeps_owner(may_grow) {
        // The profiler labels the new block with this.
        enter(owner);
    }
    let resized = resize();
    enter(caller);
    let Some((new, new_bytes)) = resized.filter(|&resized| resized != (block, old_bytes)) else {
        if let Some(sample) = sample {
            keep(block, sample);
        }
        return resized.map_or(core::ptr::null_mut(), |_| block);
    };
    count_freed(old_bytes);
    if !keeps_owner(new_bytes > old_bytes) {
        if let Some(sample) = sample {
            owner.credit(sample.weight);
        }
        return note_allocation(new, new_bytes);
    }
    local().accounting.count_unmarked(new_bytes);
    if let Some(sample) = sample {
        pass_on(sample, old_bytes, new, new_bytes);
    }
    new
}

/// Runs `replace`, which puts a copy in the place of the block at `address`. The copy has the same owner.
pub fn moving(address: usize, replace: impl FnOnce() -> Option<*mut u8>) -> Option<*mut u8> {
    let (sample, account) = (samples::take(address), enter(AccountId::NONE));
    let new = replace();
    enter(account);
    if let Some(sample) = sample {
        keep(new.unwrap_or(address as *mut u8), sample);
    }
    new
}

/// Follows a sample to the block that it was resized into.
fn pass_on(Sample { owner, weight }: Sample, old_bytes: usize, new: *mut u8, new_bytes: usize) {
    let in_proportion = if weight == old_bytes { 0 } else { weight.saturating_mul(new_bytes) / old_bytes };
    let new_weight = in_proportion.min(HEAVIEST_ESTIMATE).max(new_bytes);
    owner.reweigh(weight, new_weight);
    keep(new, Sample { owner, weight: new_weight });
}

pub(super) struct Accounts;

impl super::observers::Observer for Accounts {
    fn for_each_lock(&self, mut visit: &mut dyn FnMut(&crate::system::lock::RawLock)) {
        for_each_lock(&mut visit);
    }

    fn in_forked_child(&self) {
        forget_after_fork();
    }
}
