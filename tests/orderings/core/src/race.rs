//! Runs two threads in every order, with every value that the memory model lets their loads see.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

use loom::sync::atomic::AtomicU64;

/// In words. Large values are built on the stack.
const STACK_SIZE: usize = 64 << 10;

struct Words {
    /// A thread that has lost its orderings may run wild. Further words then keep their first values.
    may_run_out: bool,
    unused: Vec<Rc<AtomicU64>>,
    by_address: HashMap<usize, Rc<AtomicU64>>,
}

// loom runs all its threads on one real thread.
std::thread_local!(static WORDS: RefCell<Option<Words>> = const { RefCell::new(None) });
loom::thread_local! {
    static IS_WEAKENED: Cell<bool> = Cell::new(false);
    static IS_FENCED_BY_OTHERS: Cell<bool> = Cell::new(false);
}

pub(crate) fn is_running() -> bool {
    WORDS.try_with(|words| words.borrow().is_some()).unwrap_or(false)
}

/// What the race has added to the word at this address. `None` outside a race.
pub(crate) fn difference_at(address: usize) -> Option<Rc<AtomicU64>> {
    if !is_running() {
        return None;
    }
    WORDS.with_borrow_mut(|words| {
        let Words { may_run_out, unused, by_address } = words.as_mut()?;
        if *may_run_out && unused.is_empty() {
            return by_address.get(&address).cloned();
        }
        Some(by_address.entry(address).or_insert_with(|| unused.pop().expect("too many words")).clone())
    })
}

pub(crate) fn effective(order: Ordering) -> Ordering {
    if IS_WEAKENED.with(Cell::get) { Ordering::Relaxed } else { order }
}

/// Makes this thread's compiler fences real ones, as the other thread's `membarrier` does.
pub fn fenced_by_others() {
    IS_FENCED_BY_OTHERS.with(|flag| flag.set(true));
}

pub(crate) fn is_fenced_by_others() -> bool {
    IS_FENCED_BY_OTHERS.with(Cell::get)
}

fn spawn(work: impl FnOnce() -> usize + Send + 'static) -> loom::thread::JoinHandle<usize> {
    loom::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).unwrap()
}

/// Requires `is_right` of the two threads' answers in every execution. So that the check can fail, it also
/// requires a wrong answer once either thread has lost all its orderings and fences.
///
/// The threads may use this many atomic `words`. loom counts making one as a write, so all are made first.
pub fn check<S: 'static>(
    words: usize,
    set_up: fn() -> S,
    threads: [fn(&S) -> usize; 2],
    is_right: fn([usize; 2]) -> bool,
) {
    let holds = |weakened: Option<usize>| {
        let has_failed = &*Box::leak(Box::new(AtomicBool::new(false)));
        let mut model = loom::model::Builder::new();
        model.max_branches = 100_000;
        model.check(move || {
            let state = spawn(move || Box::into_raw(Box::new(set_up())).expose_provenance()).join().unwrap();
            let unused = (0..words).map(|_| Rc::new(AtomicU64::new(0))).collect();
            WORDS.set(Some(Words { may_run_out: weakened.is_some(), unused, by_address: HashMap::new() }));
            let running = [0, 1].map(|index| {
                spawn(move || {
                    IS_WEAKENED.with(|flag| flag.set(weakened == Some(index)));
                    // SAFETY: the state is never freed, and only one of loom's threads runs at a time.
                    threads[index](unsafe { &*std::ptr::with_exposed_provenance(state) })
                })
            });
            let answers = running.map(|thread| thread.join().unwrap());
            WORDS.set(None);
            has_failed.fetch_or(!is_right(answers), Ordering::Relaxed);
        });
        !has_failed.load(Ordering::Relaxed)
    };
    assert!(holds(None), "some execution gives a wrong answer");
    assert!(!holds(Some(0)), "the first thread needs no ordering");
    assert!(!holds(Some(1)), "the second thread needs no ordering");
}
