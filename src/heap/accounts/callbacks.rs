//! The callbacks on accounts' limits, and the thread that runs them.
//!
//! An allocation that passes a limit only counts an *alarm* in that account, and rings. The thread then
//! looks for the callbacks whose accounts have had an alarm since it last looked. The first callback starts
//! it, and it ends once there are none.

use core::cell::Cell;
use core::ffi::c_void;
use core::panic::AssertUnwindSafe;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;
use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::{Arc, Mutex};

use super::per_process::{PerProcess, locked};
use super::{Handle, bookkeeping};
use crate::system::syscall::{futex_wait, futex_wake};
use crate::system::thread;

/// The thread rests this long after each look. Without that, an account that hovers at its limit would keep
/// it busy, and make a system call in each allocation.
const REST: Duration = Duration::from_millis(1);
/// With no alarm, the thread looks this often whether it is still needed. So queries that follow each other
/// share one thread.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// One from an alarm until the thread begins its next look. The thread sleeps on it.
static RUNG: AtomicU32 = AtomicU32::new(0);
static LIST: PerProcess<Mutex<List>> = PerProcess::new();

std::thread_local! {
    /// The address of the callback that this thread is running, or zero.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
}

/// No callback is run or dropped under this lock.
#[derive(Default)]
struct List {
    /// By the callback's address.
    entries: BTreeMap<usize, Entry>,
    has_thread: bool,
}

struct Entry {
    account: Handle,
    /// The account's alarms at the last look. `None` makes the callback due.
    alarms: Option<usize>,
    callback: Arc<Callback>,
}

struct Callback {
    is_cancelled: AtomicBool,
    /// Locked while it runs.
    function: Mutex<Option<Box<dyn FnMut() + Send>>>,
}

/// An allocation may call this.
pub(super) fn ring() {
    if RUNG.swap(1, SeqCst) == 0 {
        futex_wake(&RUNG);
    }
}

pub(super) fn forget_after_fork() {
    LIST.forget_after_fork();
}

/// Keeps a callback listed.
pub struct Watch {
    list: &'static Mutex<List>,
    callback: Arc<Callback>,
}

impl Watch {
    /// `None` if the thread cannot be started.
    pub fn new(account: &Handle, function: impl FnMut() + Send + 'static) -> Option<Self> {
        let callback = bookkeeping(|| {
            Arc::new(Callback { is_cancelled: false.into(), function: Mutex::new(Some(Box::new(function))) })
        });
        let watch = Self { list: LIST.get_or_make(), callback };
        let has_thread = bookkeeping(|| {
            // The look that follows any later alarm waits for this lock, and so finds the entry.
            let mut list = locked(watch.list);
            let alarms = Some(account.alarms()).filter(|_| account.excess().is_none());
            let entry = Entry { account: account.clone(), alarms, callback: watch.callback.clone() };
            list.entries.insert(Arc::as_ptr(&watch.callback).addr(), entry);
            if alarms.is_none() {
                ring();
            }
            list.has_thread = list.has_thread || thread::spawn(run);
            list.has_thread
        });
        has_thread.then_some(watch)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if !LIST.is(self.list) {
            return;
        }
        let address = Arc::as_ptr(&self.callback).addr();
        self.callback.is_cancelled.store(true, SeqCst);
        let _entry = locked(self.list).entries.remove(&address);
        // This waits for a call that is under way. One that drops its own guard is dropped once it returns.
        if RUNNING.get() != address {
            let _function = locked(&self.callback.function).take();
        }
    }
}

impl Callback {
    fn call(self: Arc<Self>) {
        RUNNING.set(Arc::as_ptr(&self).addr());
        // The panic hook has reported a panic, and other accounts still need the thread.
        _ = catch_unwind(AssertUnwindSafe(move || {
            if let Some(function) = &mut *locked(&self.function)
                && !self.is_cancelled.load(SeqCst)
            {
                function();
            }
        }));
        RUNNING.set(0);
    }
}

impl List {
    fn take_due(&mut self) -> Vec<Arc<Callback>> {
        let due = self.entries.values_mut().filter_map(|entry| {
            let alarms = entry.account.alarms();
            (entry.alarms.replace(alarms) != Some(alarms)).then(|| entry.callback.clone())
        });
        bookkeeping(|| due.collect())
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    thread::set_name(c"rseq-alloc-acct");
    let shared = LIST.get_or_make();
    // A callback may fork, and return in the child.
    while LIST.is(shared) {
        futex_wait(&RUNG, 0, Some(LONGEST_SLEEP));
        let was_rung = RUNG.swap(0, SeqCst) != 0;
        let mut list = locked(shared);
        if was_rung {
            let due = list.take_due();
            drop(list);
            due.into_iter().take_while(|_| LIST.is(shared)).for_each(Callback::call);
            futex_wait(&AtomicU32::new(0), 0, Some(REST));
        } else if list.entries.is_empty() {
            list.has_thread = false;
            break;
        }
    }
    core::ptr::null_mut()
}
