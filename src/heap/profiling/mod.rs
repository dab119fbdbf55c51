//! The `profiling` feature: the heap profiler and guarded sampling. This file picks their blocks.
//!
//! Every allocation takes its size from the thread's *countdown*, which is all that a hit pays. When
//! that runs out, the thread looks at its two clocks.
//!
//! | module | job |
//! |---|---|
//! | `files` | the profiles that the settings ask for |
//! | `profiler`, `guarded` | the one profiler, and the reports of misuse |
//! | `report` | pprof files, flame graphs and symbols. It allocates, like ordinary code |
//! | `recorder`, `guarded_slots` | the records of samples, and the pages of guarded blocks |
//! | `clock`, `unwind` | when to sample, and reading a stack |
//!
//! `observers::sampled` gives picked objects their memory, and `entry::profiling` has the calls.

mod clock;
pub mod files;
pub mod guarded;
mod guarded_slots;
pub mod profiler;
mod recorder;
pub mod report;
mod unwind;

use super::observers::Observer;
use crate::settings::Settings;
use crate::system::clock::now;
use crate::system::local::{count_down, local};
use crate::system::lock::RawLock;
use crate::system::thread;

/// A thread looks at the clocks at least this often, and so hears of changes to their means.
const LONGEST_COUNTDOWN: usize = 128 << 10;

pub(super) struct Profiling;

impl Observer for Profiling {
    fn at_load(&self) {
        if Settings::preview().profile.is_some() {
            files::open(&super::start::started().settings);
        }
    }

    fn at_start(&self, settings: &Settings) {
        guarded::prepare(settings);
        files::prepare(settings);
        profiler::prepare(settings);
    }

    fn for_each_lock(&self, visit: &mut dyn FnMut(&RawLock)) {
        visit(profiler::PROFILER.raw());
        visit(guarded::SLOTS.raw());
    }

    fn in_forked_child(&self) {
        files::resume_after_fork();
    }

    fn is_reporting_here(&self) -> bool {
        files::is_writing_here()
    }

    fn at_first_refusal(&self) {
        files::write(files::Occasion::HardLimit);
    }

    /// This waits for a file that is being written, so that none is left half made.
    fn at_exit(&self) {
        files::write(files::Occasion::Exit);
    }
}

/// The mean bytes between profiled blocks and between guarded ones. Zero means none.
pub(crate) fn means() -> [usize; 2] {
    [profiler::mean(), guarded::mean()]
}

/// What is to be done with a new block.
#[derive(Default)]
pub(crate) struct Choice {
    /// The mean that the block was sampled under, if it was.
    pub profile: Option<usize>,
    pub guard: bool,
}

/// Runs the clocks over the block that ended the countdown, and starts the next one.
pub(crate) fn choose(size: usize) -> Choice {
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
    let countdown = running.map(|clock| clock.left).fold(LONGEST_COUNTDOWN, usize::min);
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

/// Counts a large block that is new, or has a new size. True if it became a sample.
#[inline]
pub(crate) fn sample_large(block: *mut u8, size: usize) -> bool {
    let mean = count_down(size).then(|| choose(size).profile).flatten();
    mean.inspect(|&mean| profiler::record(block.addr(), size, size, mean)).is_some()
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
