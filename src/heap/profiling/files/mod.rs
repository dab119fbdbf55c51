//! The files that `RSEQ_ALLOC_PROFILE` asks for. One thread at a time writes one.
//!
//! `writer` is the thread for intervals and signals, `names` chooses each file's name, and `usage`
//! tells how much memory is left. `growth` decides when an allocation writes a file.

mod growth;
mod names;
mod usage;
mod writer;

use core::sync::atomic::Ordering::{Acquire, Relaxed as Unordered, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use core::time::Duration;
use std::io;

use self::usage::GroupUsage;
pub(crate) use self::writer::ensure_writer;
use crate::heap::exempt::exempt_from_hard_limit;
use crate::heap::instance::{PAGE_HEAP, decided};
use crate::heap::profiling::report::{Room, Snapshot};
use crate::heap::profiling::{self, profiler};
use crate::settings::pattern::{Part, Pattern};
use crate::settings::{Moment, Settings};
use crate::system::clock::now;
use crate::system::local::unaccounted;
use crate::system::message::warn;
use crate::system::stack::on_large_stack;
use crate::system::syscall::{futex_wait, futex_wake};
use crate::system::thread;

/// The longest that a thread waits for another's file. Only a stuck disk should take this long.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

const IDLE: u32 = 0;
const WRITING: u32 = 1;
/// This process writes no more files.
const CLOSED: u32 = 2;

/// Not a lock that `fork` takes, since its holder allocates: a child starts afresh.
static STATE: AtomicU32 = AtomicU32::new(CLOSED);
/// The thread that is writing, or zero. Only that thread can find itself here.
static WRITING_THREAD: AtomicUsize = AtomicUsize::new(0);
static MET_A_LIMIT: AtomicBool = AtomicBool::new(false);
static WARNED: AtomicBool = AtomicBool::new(false);

/// Why a file is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// An interval, a signal or growth.
    Routine,
    NearGroupLimit,
    HardLimit,
    Exit,
}

/// Checks the path and starts to listen, at load. These allocate, so they are no part of start-up.
pub(crate) fn open(settings: &Settings) {
    if let Some(pattern) = &settings.profile {
        on_large_stack(&mut || attempt(pattern, || names::check(pattern)));
        writer::start_listening(settings);
    }
}

pub(crate) fn prepare(settings: &Settings) {
    STATE.store(if settings.profile.is_some() { IDLE } else { CLOSED }, Unordered);
    WRITING_THREAD.store(0, Unordered);
    MET_A_LIMIT.store(false, Unordered);
    names::start_series();
    writer::prepare(settings);
}

/// Called at the end of every allocation that missed, with no lock held, so its usual path is short. The
/// allocating thread writes any file itself: that holds the growth back until the file is on disk.
#[inline(always)]
pub(crate) fn after_miss() {
    writer::ensure_writer_after_miss();
    growth::note_size(PAGE_HEAP.backed().bytes());
}

/// A child writes files only if their names will differ from its parent's.
pub(crate) fn resume_after_fork() {
    match decided().map(|started| &started.settings) {
        Some(settings @ Settings { profile: Some(path), .. }) if path.has(Part::Process) => prepare(settings),
        Some(Settings { profile: Some(_), .. }) => prepare(&Settings::DEFAULT),
        _ => {}
    }
}

/// Whether this process still writes files.
pub(crate) fn is_open() -> bool {
    STATE.load(Unordered) != CLOSED
}

/// Whether the calling thread is writing a file, so that its allocations are for that.
pub(crate) fn is_writing_here() -> bool {
    WRITING_THREAD.load(Unordered) == thread::identity()
}

/// Writes a file once no other thread is. The caller may be inside an allocation, but holds no lock.
pub(crate) fn write(occasion: Occasion) {
    if !is_open() || is_writing_here() || !take_turn() {
        return;
    }
    WRITING_THREAD.store(thread::identity(), Unordered);
    // Any thread may get here, and reading symbols takes more than a small stack has.
    if !on_large_stack(&mut || unaccounted(|| write_in_turn(occasion))) && occasion == Occasion::Exit {
        write_in_turn(occasion);
    }
    WRITING_THREAD.store(0, Unordered);
    STATE.store(if occasion == Occasion::Exit { CLOSED } else { IDLE }, Release);
    futex_wake(&STATE);
}

fn take_turn() -> bool {
    /// Only one sleeper is woken, so the others look again by themselves.
    const LOOK_AGAIN: Duration = Duration::from_millis(20);
    let deadline = now() + LONGEST_WAIT;
    loop {
        match STATE.compare_exchange(IDLE, WRITING, Acquire, Unordered) {
            Err(WRITING) if now() < deadline => futex_wait(&STATE, WRITING, Some(LOOK_AGAIN)),
            result => return result.is_ok(),
        }
    }
}

fn write_in_turn(occasion: Occasion) {
    let Some(settings @ Settings { profile: Some(pattern), .. }) = decided().map(|started| &started.settings)
    else {
        return;
    };
    MET_A_LIMIT.fetch_or(matches!(occasion, Occasion::NearGroupLimit | Occasion::HardLimit), Unordered);
    // A program that ran out of memory often frees all and exits. Its last file must not wipe out
    // the one that shows why.
    let keeps_evidence = MET_A_LIMIT.load(Unordered) && !pattern.is_series();
    let at_exit = settings.profile_at_exit.unwrap_or(if keeps_evidence { Moment::Peak } else { Moment::Now });
    let room = room_for(occasion);
    attempt(pattern, || {
        let snapshot = match (occasion, at_exit) {
            (Occasion::Exit, Moment::Peak) => profiler::snapshot(|totals| totals.peak),
            _ => profiler::snapshot(|totals| totals.live),
        };
        names::save(
            &snapshot.filter(Snapshot::could_report).ok_or(io::ErrorKind::OutOfMemory)?,
            pattern,
            room,
        )
    });
}

/// Writing must neither get the process killed, nor make the hard limit refuse another thread that it
/// would have served. It may take half of what is left, since the program goes on meanwhile.
fn room_for(occasion: Occasion) -> Room {
    let heap_bytes = PAGE_HEAP.backed().bytes();
    let in_group = GroupUsage::read().map_or(usize::MAX, |usage| usage.limit.saturating_sub(usage.resident));
    let in_heap = match occasion {
        Occasion::HardLimit | Occasion::Exit => usize::MAX,
        _ => PAGE_HEAP.limits().hard.bytes().saturating_sub(heap_bytes),
    };
    Room { bytes: in_group.min(in_heap) / 2 }
}

/// Runs `work` unsampled and free of the hard limit. The first failure of a process gives a warning.
fn attempt(pattern: &Pattern, work: impl FnOnce() -> io::Result<()> + std::panic::UnwindSafe) {
    exempt_from_hard_limit(|| {
        profiling::unsampled(|| {
            if let Err(error) = std::panic::catch_unwind(work).unwrap_or(Err(io::ErrorKind::Other.into()))
                && !WARNED.swap(true, Unordered)
            {
                warn(format_args!("cannot write a heap profile to {}: {error}", names::shown(pattern)));
            }
        });
    });
}
