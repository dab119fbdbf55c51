//! Loads for the heap, and ways to watch what it does with them.

use std::alloc::{GlobalAlloc, Layout};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use rseq_alloc::RseqAlloc;

use super::stress::Stamped;
use super::{Settings, VARIANTS, child, run};

pub const MIB: usize = 1 << 20;
pub const NO_UPKEEP: (&str, &str) = ("RSEQ_ALLOC_UPKEEP", "off");
/// Many times what anything here takes on a loaded machine.
const DEADLINE: Duration = Duration::from_secs(60);

/// Like `in_every_variant`, but side by side, for bodies that mostly wait.
#[track_caller]
pub fn in_every_variant_at_once(settings: Settings, body: impl Fn()) {
    let variants = VARIANTS.map(|variant| [variant, settings].concat());
    let commands = variants.each_ref().map(|settings| child(settings, &body));
    let runs = commands.map(|mut command| std::thread::spawn(move || run(&mut command)));
    for (outcome, settings) in runs.map(|run| run.join().unwrap()).iter().zip(&variants) {
        outcome.assert_passed(settings);
    }
}

/// Requires `body` to pass in a forked copy of the process, which has one thread.
#[track_caller]
pub fn in_forked_child(body: impl FnOnce()) {
    // SAFETY: the other threads hold no lock that the child takes, and it leaves by `_exit`.
    match unsafe { fork() }.unwrap() {
        // SAFETY: always callable.
        ForkResult::Child => unsafe { libc::_exit(catch_unwind(AssertUnwindSafe(body)).is_err().into()) },
        ForkResult::Parent { child } => assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0))),
    }
}

/// Polls until `holds`. It allocates nothing itself.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}\n{}", rseq_alloc::stats());
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// `bytes` in blocks of `size`. Up to a size of 4 KiB, every page is touched.
pub fn blocks(bytes: usize, size: usize) -> Vec<Stamped> {
    (0..bytes / size).map(|stamp| Stamped::new(size, stamp as u64).unwrap()).collect()
}

/// Blocks that stay untouched until they are told otherwise.
pub struct RawBlocks {
    starts: Vec<*mut u8>,
    layout: Layout,
}

impl RawBlocks {
    /// `bytes` in blocks of `size`.
    pub fn new(bytes: usize, size: usize) -> Self {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: the size is not zero, or the division would have failed.
        let starts: Vec<_> = (0..bytes / size).map(|_| unsafe { RseqAlloc.alloc(layout) }).collect();
        assert!(starts.iter().all(|start| !start.is_null()));
        Self { starts, layout }
    }

    pub fn touch(&self) {
        for start in &self.starts {
            for offset in (0..self.layout.size()).step_by(4096) {
                // SAFETY: the byte is inside the block.
                unsafe { start.add(offset).write_volatile(1) };
            }
        }
    }
}

impl Drop for RawBlocks {
    fn drop(&mut self) {
        // SAFETY: each block has this layout.
        self.starts.iter().for_each(|&start| unsafe { RseqAlloc.dealloc(start, self.layout) });
    }
}

/// Frees all but one in every `one_in` stretches of 64 blocks.
pub fn thin_out(blocks: &mut Vec<Stamped>, one_in: usize) {
    let mut stretches = (0..).map(|index| index / 64);
    blocks.retain(|_| stretches.next().unwrap() % one_in == 0);
    blocks.shrink_to_fit();
}

/// The heap's pages that are in use or resident, which is what the limits bound.
pub fn heap_bytes() -> usize {
    let stats = rseq_alloc::stats();
    stats.mapped_bytes - stats.returned_bytes
}

/// What the CPUs' and the threads' caches hold.
pub fn cached_bytes() -> usize {
    let stats = rseq_alloc::stats();
    stats.per_cpu_cache_bytes + stats.thread_cache_bytes
}

pub fn upkeep_thread_runs() -> bool {
    rseq_alloc::stats().upkeep_thread_running
}

/// The directories of the process's threads.
fn threads() -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir("/proc/self/task").unwrap().map(|entry| entry.unwrap().path())
}

pub fn thread_count() -> usize {
    threads().count()
}

pub fn upkeep_thread() -> Option<PathBuf> {
    threads().find(|thread| std::fs::read(thread.join("comm")).is_ok_and(|name| name == b"rseq-alloc\n"))
}

/// Waits until the upkeep thread has missed six ticks.
pub fn wait_until_upkeep_sleeps() {
    eventually("the thread has started", || upkeep_thread().is_some());
    // Read without allocating, which would wake the thread if this is the C heap too.
    let status = File::open(upkeep_thread().unwrap().join("status")).unwrap();
    let sleeps = || {
        let mut text = [0; 8192];
        let length = status.read_at(&mut text, 0).unwrap();
        field(str::from_utf8(&text[..length]).unwrap(), "voluntary_ctxt_switches:")
    };
    let mut last_change = (sleeps(), Instant::now());
    eventually("the thread sleeps", || {
        if sleeps() != last_change.0 {
            last_change = (sleeps(), Instant::now());
        }
        last_change.1.elapsed() > Duration::from_millis(1500)
    });
}

pub fn page_faults() -> usize {
    getrusage(UsageWho::RUSAGE_SELF).unwrap().minor_page_faults() as usize
}

/// The kernel's choices for transparent huge pages, with the one in force in brackets.
pub fn huge_page_setting() -> String {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").unwrap_or("[never]".into())
}

/// The number after `name` at the start of a line of `text`.
#[track_caller]
pub fn field(text: &str, name: &str) -> usize {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// A size from the kernel's summary of the process's memory, in bytes.
pub fn memory_figure(name: &str) -> usize {
    field(&std::fs::read_to_string("/proc/self/smaps_rollup").unwrap(), name) << 10
}
