//! Guarded sampling: a few blocks get pages of their own, and their misuse ends in a report.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicU32, Ordering};

use crate::heap::instance::PAGE_MAP;
use crate::heap::instance::START_LOCK;
use crate::heap::profiling;
use crate::heap::profiling::guarded_slots::{Event, GuardedSlots, History};
use crate::heap::profiling::report::symbols::Symbols;
use crate::heap::profiling::unwind::Stack;
use crate::metadata::size_class::SizeClass;
use crate::settings::Settings;
use crate::system::fault::{self, Fault};
use crate::system::local::local;
use crate::system::lock::Lock;
use crate::system::memory::{Linux, Os};
use crate::system::message::{Stderr, warn};
use crate::system::relaxed::Relaxed;
use crate::system::stack::on_large_stack;
use crate::system::syscall::{futex_wait, syscall};

pub(crate) static SLOTS: Lock<GuardedSlots> = Lock::new(GuardedSlots::new(&PAGE_MAP));
/// The mean bytes between guarded blocks, or zero. It is set once, at start-up.
static MEAN: Relaxed<usize> = Relaxed::new(0);
/// The address of the slots, or zero, for those who must not wait for their lock.
static FIRST_SLOT: Relaxed<usize> = Relaxed::new(0);
/// Bytes to be allocated before the first block is guarded. By then the language's runtime has
/// installed its fault handler: Rust's would not if it found ours.
static WARM_UP: Relaxed<usize> = Relaxed::new(256 << 10);

pub(crate) fn prepare(settings: &Settings) {
    MEAN.set(if settings.guard { settings.guard_bytes } else { 0 });
}

pub(crate) fn mean() -> usize {
    MEAN.get()
}

fn event_without_stack() -> Event {
    // SAFETY: no arguments.
    Event { thread: unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0), stack: Stack::EMPTY }
}

/// `None` leaves the allocation to the caches.
#[inline(never)]
pub(crate) fn allocate(class: SizeClass) -> Option<*mut u8> {
    let warm_up = WARM_UP.get();
    if warm_up > 0 {
        WARM_UP.set(warm_up.saturating_sub(class.size().max(mean())));
        return None;
    }
    let mut event = event_without_stack();
    event.stack.capture();
    if FIRST_SLOT.get() == 0 {
        // `fork` holds this lock, so no child is left with the handler half installed.
        let _held = START_LOCK.try_lock()?;
        fault::intercept(inspect);
    }
    let mut slots = SLOTS.lock();
    slots.allocate(class, &event).inspect(|_| FIRST_SLOT.set(slots.start()))
}

pub(crate) fn is_in_slots(address: usize) -> bool {
    FIRST_SLOT.get() != 0 && address.wrapping_sub(FIRST_SLOT.get()) < GuardedSlots::BYTES
}

/// Frees a block if it is a guarded one, and says whether it was.
///
/// # Safety
/// The caller gives up `block`.
#[inline(never)]
pub(crate) unsafe fn free(block: *mut u8) -> bool {
    let address = block.addr();
    if !is_in_slots(address) {
        return false;
    }
    let mut event = event_without_stack();
    event.stack.capture();
    let pages = SLOTS.lock().pages_of(address);
    if let Some(pages) = pages {
        // A listener that frees must not be entered again.
        let release = if local().is_in_libc.get() { Linux::release } else { Linux::return_pages };
        // SAFETY: as the caller promises. No lock is held, and the slot is not free yet.
        unsafe { release(&Linux, pages.start, pages.len()) };
    }
    // SAFETY: as the caller promises.
    if !unsafe { SLOTS.lock().free(address, &event) } {
        report(address, Misuse::Free(&event));
    }
    true
}

/// Runs in the handler of every segmentation fault, on what may be a very small stack.
fn inspect(fault: &Fault<'_>) {
    // The lock comes second: this may be its holder, with a stack that has overflowed.
    if is_in_slots(fault.address) && SLOTS.lock().history(fault.address).is_some() {
        report(fault.address, Misuse::Access(fault));
    }
}

#[derive(Clone, Copy)]
enum Misuse<'a> {
    Access(&'a Fault<'a>),
    Free(&'a Event),
}

#[cold]
fn report(address: usize, misuse: Misuse<'_>) -> ! {
    static REPORTING: AtomicU32 = AtomicU32::new(0);
    while REPORTING.swap(1, Ordering::Relaxed) == 1 {
        futex_wait(&REPORTING, 1, None);
    }
    on_large_stack(&mut || {
        let Some(history) = SLOTS.lock().history(address).copied() else { return };
        // This line comes before anything allocates, in case the heap is too damaged for that.
        warn(format_args!("{}", headline(address, misuse, &history)));
        let culprit = match misuse {
            Misuse::Free(event) => *event,
            Misuse::Access(fault) => {
                let mut event = event_without_stack();
                // SAFETY: the frame that faulted is live below the handler's.
                unsafe { event.stack.capture_from(fault.registers()) };
                event
            }
        };
        let events = [
            ("misused", Some(&culprit)),
            ("freed", history.freed()),
            ("allocated", Some(&history.allocated)),
        ];
        profiling::unsampled(|| {
            let events = events.iter().filter_map(|&(what, event)| Some((what, event?)));
            let symbols = Symbols::resolve(events.clone().flat_map(|(_, event)| event.stack.frames()));
            for (what, event) in events {
                _ = write!(
                    Stderr::new(),
                    "{what} by thread {}:\n{}",
                    event.thread,
                    symbols.listing(event.stack.frames())
                );
            }
        });
    });
    std::process::abort()
}

fn headline(address: usize, misuse: Misuse<'_>, history: &History) -> impl fmt::Display {
    let offset = address.wrapping_sub(history.address) as isize;
    let kind = match (misuse, history.freed(), offset) {
        (Misuse::Free(_), _, 0) => "double free",
        (Misuse::Free(_), _, _) => "invalid free",
        (_, Some(_), _) => "use after free",
        (_, None, ..0) => "buffer underflow",
        (_, None, _) => "buffer overflow",
    };
    let action = match misuse {
        Misuse::Free(_) => "free",
        Misuse::Access(fault) if fault.is_write() => "write",
        Misuse::Access(_) => "read",
    };
    let (size, start) = (history.size, history.address);
    crate::display::from_fn(move |f| {
        write!(f, "{kind}: {action} at offset {offset} of the {size}-byte block at {start:#x}")
    })
}
