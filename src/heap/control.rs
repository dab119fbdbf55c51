//! Giving memory back on request, and the limits that make the heap do so unasked.

use crate::back::page_heap::Limits;
use crate::back::release::Urgency;
use crate::front::Keep;
use crate::heap::blocks::threads;
use crate::heap::instance::{MIDDLE, PAGE_HEAP, PER_CPU, PER_THREAD, RUN_CACHE};
use crate::heap::start::started;
use crate::heap::upkeep::thread as upkeep_thread;
use crate::metadata::pages::Pages;
use crate::system::cgroup;
use crate::system::cpus::CpuId;
use crate::system::lock::Lock;
use crate::system::relaxed::Relaxed;
use crate::system::syscall::{Errno, set_errno};

static CGROUP: Lock<cgroup::Group> = Lock::new(cgroup::Group::new());

/// The program has chosen the soft limit. Written and heeded under the page heap's lock.
static SOFT_LIMIT_IS_SET: Relaxed<bool> = Relaxed::new(false);

/// The heap's size above which an allocation empties the caches. It is at least the soft limit, and
/// is written under the page heap's lock.
static DRAIN_ABOVE: Relaxed<Pages> = Relaxed::new(Limits::NONE);

/// The heap's size when it last moved by a step. Only a hint.
static LAST_STEP: Relaxed<Pages> = Relaxed::new(Pages::ZERO);

/// A change in the heap's size that is worth emptying caches for.
fn step_from(size: Pages) -> Pages {
    (size / 32).max(Pages::HUGE * 2)
}

/// Sends what every cache holds down to the page heap, and says how many bytes.
pub(crate) fn drain_caches(keep: Keep) -> usize {
    let front = PER_CPU.drain_all(keep) + PER_THREAD.drain_all(keep);
    front + MIDDLE.drain() + RUN_CACHE.drain(&PAGE_HEAP)
}

/// Empties all caches if the heap has grown past its soft limit, and else a few stale ones if it has
/// grown by a step. No lock may be held.
#[inline(always)]
pub(crate) fn relieve_pressure() {
    let (size, last) = (PAGE_HEAP.backed(), LAST_STEP.get());
    if size > DRAIN_ABOVE.get() {
        drain_under_pressure();
    } else if size.0.abs_diff(last.0) >= step_from(last).0 {
        LAST_STEP.set(size);
        if size > last {
            shed_stale();
        }
    }
}

/// What an earlier phase of the program left in a large cache should serve before more new pages do.
/// Beside the caller's CPU it visits one other in turn, so that it is no slower on a larger machine.
#[cold]
fn shed_stale() {
    const LARGE_THREAD_CACHE: usize = 2 << 20;
    static LAST_VISITED: Relaxed<u32> = Relaxed::new(0);
    let own = CpuId::current();
    let others = || PER_CPU.populated().map(|(cpu, _)| cpu).filter(|&cpu| cpu != own);
    let other = others().find(|cpu| cpu.0 > LAST_VISITED.get()).or_else(|| others().next());
    other.inspect(|cpu| LAST_VISITED.set(cpu.0));
    if threads::cache().is_some_and(|cache| cache.bytes() > LARGE_THREAD_CACHE) {
        release_own_cache();
    }
    for cpu in core::iter::once(own).chain(other) {
        PER_CPU.drain_stale(cpu);
        MIDDLE.drain_group(cpu.group());
    }
}

#[cold]
fn drain_under_pressure() {
    // The heap must grow by a step before the next time, so that one which needs more than its
    // limit still has the use of its caches.
    let postpone = |limits: &mut Limits| {
        DRAIN_ABOVE.set(limits.soft.max(PAGE_HEAP.backed() + step_from(PAGE_HEAP.backed())));
    };
    // Before as well as after, so that other threads do not join in.
    PAGE_HEAP.change_limits(postpone);
    drain_caches(Keep::Nothing);
    PAGE_HEAP.change_limits(postpone);
}

fn set_soft_limit(limits: &mut Limits, soft: Pages) {
    if core::mem::replace(&mut limits.soft, soft) != soft {
        DRAIN_ABOVE.set(soft);
    }
}

/// Runs `attempt`; if it fails, empties the caches and runs it again; then sets `errno`.
#[inline(always)]
pub(crate) fn or_after_reclaiming<T>(bytes: usize, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let mut reclaimed = false;
    loop {
        match attempt() {
            None if !reclaimed => drain_caches(Keep::Nothing),
            None => {
                if PAGE_HEAP.usage().in_use + Pages::holding(bytes.max(256 << 10)) > PAGE_HEAP.limits().hard {
                    super::evidence::note_refusal(bytes);
                }
                return Some(out_of_memory()).and(None);
            }
            found => return found,
        };
        reclaimed = true;
    }
}

/// Null, with `errno` set as C callers expect.
#[cold]
pub fn out_of_memory() -> *mut u8 {
    set_errno(Errno(libc::ENOMEM));
    core::ptr::null_mut()
}

pub fn release_cpu(cpu: usize) -> usize {
    let Ok(cpu) = u32::try_from(cpu).map(CpuId) else { return 0 };
    let bytes = PER_CPU.drain(cpu, Keep::Nothing);
    if PER_CPU.populated_slab(cpu).is_some() && bytes + MIDDLE.park(cpu.group()) > 0 {
        upkeep_thread::note_free();
    }
    bytes
}

pub fn release_free() -> usize {
    started();
    drain_caches(Keep::Nothing);
    let released = PAGE_HEAP.release(Limits::NONE, Urgency::Pressing);
    PAGE_HEAP.trim_metadata();
    released.bytes()
}

/// Empties the cache that the calling thread uses, if no other thread can.
pub fn release_own_cache() -> usize {
    // SAFETY: the record is this thread's.
    threads::cache().map_or(0, |cache| unsafe { PER_THREAD.drain_own(cache) })
}

pub fn set_per_cpu_budget(bytes: usize) {
    started();
    PER_CPU.set_budget(bytes);
}

pub fn set_thread_budget(bytes: usize) {
    started();
    PER_THREAD.set_total(bytes);
    if PER_THREAD.usage().bytes > bytes {
        PER_THREAD.drain_all(Keep::Nothing);
    }
}

/// Sets the limits that are given, in bytes.
pub fn set_limits(soft: Option<usize>, hard: Option<usize>) {
    started();
    apply_limits(soft, hard);
    relieve_pressure();
}

pub(crate) fn apply_limits(soft: Option<usize>, hard: Option<usize>) {
    PAGE_HEAP.change_limits(|limits| {
        SOFT_LIMIT_IS_SET.set(SOFT_LIMIT_IS_SET.get() || soft.is_some());
        set_soft_limit(limits, soft.map_or(limits.soft, Pages::within));
        limits.hard = hard.map_or(limits.hard, Pages::within);
    });
}

/// Takes the soft limit from the control group, unless the program has chosen one.
pub(crate) fn follow_cgroup() {
    if SOFT_LIMIT_IS_SET.get() {
        return;
    }
    let soft = CGROUP.try_lock().and_then(|mut group| group.memory_limit()).map_or(Limits::NONE, |bytes| {
        Pages::within(bytes / 100 * usize::from(started().settings.soft_limit_percent))
    });
    PAGE_HEAP.change_limits(|limits| {
        if !SOFT_LIMIT_IS_SET.get() {
            set_soft_limit(limits, soft);
        }
    });
}
