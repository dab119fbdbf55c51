//! Compacting moves survivors to fuller spans, whatever wraps the allocator or takes its place.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::OnceLock;

use rseq_alloc::{Compact, RseqAlloc, release_free_memory, should_move, stats};
use support::in_every_variant;
use testkit::Random;

/// What stands between the program and the heap.
#[derive(Clone, Copy, PartialEq)]
enum Wrapping {
    /// It keeps a sum of the live blocks' addresses.
    Tracking,
    /// It puts a header before each block.
    Header,
    /// It is another allocator.
    Replaced,
}

struct Wrapper;

#[global_allocator]
static ALLOCATOR: Wrapper = Wrapper;

thread_local! {
    static ADDRESS_SUM: Cell<usize> = const { Cell::new(0) };
}

fn wrapping() -> Wrapping {
    static CHOICE: OnceLock<Wrapping> = OnceLock::new();
    *CHOICE.get_or_init(|| {
        // SAFETY: nothing changes the environment, and a value has at least its last byte.
        match unsafe { libc::getenv(c"WRAPPING".as_ptr()).as_ref() }.map(|&first| first as u8) {
            Some(b'h') => Wrapping::Header,
            Some(b'r') => Wrapping::Replaced,
            _ => Wrapping::Tracking,
        }
    })
}

fn with_header(layout: Layout) -> (Layout, usize) {
    Layout::new::<u128>().extend(layout).unwrap()
}

// SAFETY: each choice passes on a layout that holds the block, and undoes its own offset.
unsafe impl GlobalAlloc for Wrapper {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the trait's contract. No allocation here fails.
        let block = unsafe {
            match wrapping() {
                Wrapping::Tracking => RseqAlloc.alloc(layout),
                Wrapping::Header => RseqAlloc.alloc(with_header(layout).0).add(with_header(layout).1),
                Wrapping::Replaced => System.alloc(layout),
            }
        };
        ADDRESS_SUM.set(ADDRESS_SUM.get().wrapping_add(block.addr()));
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ADDRESS_SUM.set(ADDRESS_SUM.get().wrapping_sub(block.addr()));
        // SAFETY: the trait's contract.
        unsafe {
            match wrapping() {
                Wrapping::Tracking => RseqAlloc.dealloc(block, layout),
                Wrapping::Header => {
                    RseqAlloc.dealloc(block.sub(with_header(layout).1), with_header(layout).0)
                }
                Wrapping::Replaced => System.dealloc(block, layout),
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
#[repr(align(64))]
struct Aligned([usize; 24]);

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Boxed(Box<Aligned>),
    Slice(Box<[usize]>),
    Text(Box<str>),
    Vector(Vec<usize>),
    String(String),
}

impl Value {
    fn new(number: usize) -> Self {
        let (words, text) = (vec![number; 4 + number % 40], format!("{number:0$}", 32 + number % 300));
        match number % 5 {
            0 => Self::Boxed(Box::new(Aligned([number; 24]))),
            1 => Self::Slice(words.into()),
            2 => Self::Text(text.into()),
            3 => Self::Vector(Vec::from_iter(words.into_iter().skip(2))),
            _ => Self::String(text),
        }
    }

    fn compact(&mut self) -> bool {
        match self {
            Self::Boxed(value) => value.compact(),
            Self::Slice(value) => value.compact(),
            Self::Text(value) => value.compact(),
            Self::Vector(value) => value.compact(),
            Self::String(value) => value.compact(),
        }
    }
}

/// Thins a store out to a twentieth, compacts it until nothing moves, and gives the moves of each pass.
fn thin_and_compact(meanwhile: impl FnOnce() -> Vec<Vec<u8>>) -> Vec<usize> {
    let (mut passes, sum) = (Vec::with_capacity(100), ADDRESS_SUM.get());
    let mut random = Random::new(1);
    let mut values: Vec<_> = (0..400_000).map(|number| (number, Value::new(number))).collect();
    values.retain(|_| random.below(20) == 0);
    values.shrink_to_fit();
    let mut others = meanwhile();
    others.retain(|_| random.below(20) == 0);
    others.shrink_to_fit();
    release_free_memory();
    while passes.last() != Some(&0) {
        assert!(passes.len() < 20, "{passes:?}");
        let moves =
            values.iter_mut().map(|(_, value)| value.compact()).chain(others.iter_mut().map(Vec::compact));
        passes.push(moves.filter(|&moved| moved).count());
        release_free_memory();
        if passes.len() == 3 && wrapping() == Wrapping::Tracking {
            assert!(stats().stranded_bytes() < stats().in_use_bytes / 3, "{passes:?}\n{}", stats());
        }
    }
    assert!(values.iter().all(|(number, value)| *value == Value::new(*number)));
    drop((values, others));
    assert_eq!(ADDRESS_SUM.get(), sum, "the wrapper missed a move");
    passes
}

/// Values that lie in the holes between earlier survivors.
fn borrowers() -> Vec<Vec<u8>> {
    let values = vec![vec![7; 600]; 100_000];
    assert!(cfg!(forwarding) || stats().lent_bytes > 30 << 20, "{}", stats());
    values
}

#[test]
#[cfg(not(forwarding))]
fn passes_converge_and_free_the_spans_that_survivors_pinned() {
    in_every_variant(&[], || assert!(thin_and_compact(Vec::new)[0] > 10_000));
}

#[test]
#[cfg(not(forwarding))]
fn passes_end_although_the_caches_have_little_room_or_none() {
    for bytes in ["0", "300"] {
        let settings = [
            ("RSEQ_ALLOC_MAX_PER_CPU_CACHE_BYTES", bytes),
            ("RSEQ_ALLOC_MAX_TOTAL_THREAD_CACHE_BYTES", bytes),
        ];
        in_every_variant(&settings, || {
            for (size, count) in [(64, 20_000), (1000, 4000), (9000, 1000)] {
                let (mut values, mut random) = (vec![vec![1u8; size]; count], Random::new(1));
                values.retain(|_| random.below(4) == 0);
                let mut pass = || values.iter_mut().map(Vec::compact).filter(|&moved| moved).count();
                let passes: Vec<_> = (0..20).map(|_| pass()).collect();
                assert!(passes[0] > count / 20 && passes[19] == 0, "{size}: {passes:?}");
            }
        });
    }
}

#[test]
#[cfg(not(forwarding))]
fn survivors_leave_sparse_mixed_spans_too() {
    in_every_variant(&[], || {
        thin_and_compact(borrowers);
    });
}

#[test]
fn under_a_wrapper_that_adds_a_header_nothing_is_harmed() {
    in_every_variant(&[("WRAPPING", "header")], || {
        assert_eq!([thin_and_compact(Vec::new), thin_and_compact(borrowers)], [[0], [0]]);
    });
}

/// With the `malloc` feature, the system's allocator is this one.
#[test]
#[cfg(not(feature = "malloc"))]
fn under_another_allocator_nothing_moves() {
    in_every_variant(&[("WRAPPING", "replaced")], || assert_eq!(thin_and_compact(Vec::new), [0]));
}

#[test]
fn what_holds_no_small_block_stays_and_any_address_may_be_asked_about() {
    assert!(!(Vec::<u8>::new().compact() || vec![(); 9].compact() || Box::new(()).compact()));
    assert!(!(String::new().compact() || Box::<str>::default().compact() || vec![1u8; 1 << 20].compact()));
    let large = vec![0u8; 1 << 20];
    let addresses = [0, 1, usize::MAX, 1 << 47, large.as_ptr().addr(), (&raw const large).addr()];
    assert!(!addresses.into_iter().any(|address| should_move(address as *const u8)));
}

#[test]
#[cfg(not(forwarding))]
fn should_move_says_what_compacting_will_do_and_a_dense_heap_stays() {
    in_every_variant(&[], || {
        let mut values = vec![vec![1u8; 200]; 50_000];
        assert!(values.iter().filter(|value| should_move(value.as_ptr())).count() < 500);
        let mut turns = 0..;
        values.retain(|_| turns.next().unwrap() % 7 == 0);
        release_free_memory();
        assert!(!values.iter().any(|value| should_move(&raw const value[8])));
        let moves =
            values.iter_mut().map(|value| (should_move(value.as_ptr()), value.compact(), value.capacity()));
        let moves: Vec<_> = moves.collect();
        assert!(moves.iter().all(|&(advised, moved, capacity)| advised == moved && capacity == 200));
        assert!(moves.iter().filter(|(advised, ..)| *advised).count() > moves.len() / 2);
    });
}

#[test]
#[cfg(all(feature = "accounts", not(forwarding)))]
fn moved_blocks_stay_in_their_account() {
    in_every_variant(&[], || {
        let (owner, compactor) = (rseq_alloc::Account::new("owner"), rseq_alloc::Account::new("compactor"));
        let mut values = {
            let _entered = owner.enter();
            vec![vec![1u8; 200]; 200_000]
        };
        let mut turns = 0..;
        values.retain(|_| turns.next().unwrap() % 7 == 0);
        let (before, entered) = (owner.live_bytes(), compactor.enter());
        assert!(values.iter_mut().map(Vec::compact).filter(|&moved| moved).count() > 20_000);
        drop(entered);
        assert_eq!((owner.live_bytes(), compactor.live_bytes()), (before, 0));
        drop(values);
        assert_eq!(owner.live_bytes(), 0);
    });
}
