//! Picking blocks for the profiler and for guarding.
//!
//! While either is on, hits are *diverted*: their gate is closed, so every allocation and free
//! reaches the second tier. There an allocation counts its bytes down and a free asks a filter.
//! While both are off, neither kind of hit runs an instruction for them.

pub mod files;
pub mod guarded;
pub mod profiler;

use crate::heap::instance::{HITS, PER_CPU};
use crate::metadata::size_class::SizeClass;
use crate::observe::filter::Filter;
use crate::settings::Settings;
use crate::system::local::{Local, local};
use crate::system::relaxed::Relaxed;
use crate::system::syscall::now;
use crate::system::thread;

/// A thread looks at the clocks at least this often, and so hears of changes to their means.
const LONGEST_COUNTDOWN: usize = 128 << 10;

static DIVERSION: Relaxed<usize> = Relaxed::new(0);
/// The profiler's live samples, and the guarded blocks.
pub(crate) static WATCHED: Filter = Filter::new();

/// Starts what the environment asks for. The gate for hits has been opened, if it is going to be.
pub(crate) fn prepare(settings: &Settings) {
    guarded::prepare(settings);
    files::prepare(settings);
    profiler::prepare(settings);
}

/// The caller holds the profiler's lock.
pub(crate) fn set_diverted(diverted: bool) {
    DIVERSION.set(if diverted { usize::MAX } else { 0 });
    if diverted { HITS.close() } else { HITS.open(PER_CPU.gate().slabs()) }
}

/// Zero, or while hits are diverted the highest address.
#[inline(always)]
pub(crate) fn diversion() -> usize {
    DIVERSION.get()
}

/// Counts an allocation. True means that the caller must go on to [`choose`].
#[inline(always)]
pub(crate) fn count_down(local: &Local, size: usize) -> bool {
    let countdown = &local.sampling.countdown;
    let (left, expired) = countdown.get().overflowing_sub(size);
    countdown.set(left);
    expired
}

/// The mean bytes between profiled blocks and between guarded ones. Zero means none.
pub(crate) fn means() -> [usize; 2] {
    [profiler::mean(), guarded::mean()]
}

/// What is to be done with a new block.
#[derive(Default)]
struct Choice {
    /// The mean that the block was sampled under, if it was.
    profile: Option<usize>,
    guard: bool,
}

/// Runs the clocks over the block that ended the countdown, and starts the next one.
fn choose(size: usize) -> Choice {
    let state = &local().sampling;
    let unspent = state.countdown.get().wrapping_add(size);
    if state.paused.get() {
        state.countdown.set(unspent);
        return Choice::default();
    }
    let is_first = state.random.get() == 0;
    if is_first {
        state.random.set(seed());
    }
    let (mut clocks, means) = (state.clocks.get(), means());
    let [profile, guard] = [0, 1].map(|index| {
        clocks[index].left += unspent;
        clocks[index].pass(size, means[index], &state.random)
    });
    // The countdown is taken from each clock in advance, and what is not spent comes back above.
    let running = clocks.iter().filter(|clock| clock.mean != 0);
    let countdown = running.map(|clock| clock.left.min(LONGEST_COUNTDOWN)).min().unwrap_or(0);
    clocks.iter_mut().for_each(|clock| clock.left = clock.left.saturating_sub(countdown));
    state.clocks.set(clocks);
    state.countdown.set(countdown);
    // A thread's first allocation may come from inside libc's start-up, where no thread can start.
    if !is_first {
        files::ensure_writer();
    }
    Choice { profile: profile.then_some(means[0]), guard }
}

/// Differs between threads and between runs.
fn seed() -> u64 {
    (now().as_nanos() as u64 ^ (thread::identity() as u64).rotate_left(32)) | 1
}

/// Allocates the object that ended the countdown: in a guarded slot, or else by `allocate`.
#[inline(always)]
pub(crate) fn allocate_due(class: SizeClass, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    let choice = choose(class.size());
    let block = choice.guard.then(|| guarded::allocate(class)).flatten().unwrap_or_else(allocate);
    if let Some(mean) = choice.profile.filter(|_| !block.is_null()) {
        profiler::record(block.addr(), class.size(), mean);
    }
    block
}

/// Counts a large block that is new, or has a new size.
#[inline]
pub(crate) fn note_large(block: *mut u8, size: usize) {
    if DIVERSION.get() != 0
        && count_down(local(), size)
        && let Some(mean) = choose(size).profile
    {
        profiler::record(block.addr(), size, mean);
    }
}

/// Ends a block's sample, if it has one. False if the block is surely not watched in any way.
#[inline]
pub(crate) fn forget(block: *mut u8) -> bool {
    let watched = DIVERSION.get() != 0 && WATCHED.may_contain(block.addr());
    if watched {
        profiler::forget(block.addr());
    }
    watched
}

/// Makes the calling thread look at the clocks at its next allocation.
pub(crate) fn cut_countdown() {
    let state = &local().sampling;
    let unspent = state.countdown.take();
    state.clocks.set(state.clocks.get().map(|mut clock| {
        clock.left += unspent;
        clock
    }));
}

/// Runs `work` without sampling what it allocates, so that a profile does not show its own making.
pub fn unsampled<T>(work: impl FnOnce() -> T) -> T {
    struct Resume(bool);
    impl Drop for Resume {
        fn drop(&mut self) {
            local().sampling.paused.set(self.0);
        }
    }
    cut_countdown();
    let _resume = Resume(local().sampling.paused.replace(true));
    work()
}
