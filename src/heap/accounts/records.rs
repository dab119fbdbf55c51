//! Each account's figures.
//!
//! An account is *open* while it has a handle, and only then takes new samples. Its record is retired
//! once it is closed and its last sample has gone. Records are used again but never unmapped, and each
//! use has a *generation*. So a thread can keep an account's id without a reference count.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed as Unordered, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use super::Name;
use crate::metadata::pool::{Block, Pool, Pooled};
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::Linux;

/// The layout of [`Record::state`]. An id has the generation in the same bits, above an address.
const LIVE_BYTES: usize = OPEN - 1;
const OPEN: usize = 1 << 48;
const NEXT_GENERATION: usize = OPEN << 1;
const GENERATION: usize = !(NEXT_GENERATION - 1);

/// The live bytes are the sum of the weights of the account's samples, each of which is above zero.
#[repr(align(256))]
pub(super) struct Record {
    /// One word, so that exactly one thread sees it become both closed and empty.
    state: AtomicUsize,
    peak_bytes: AtomicUsize,
    name_digest: AtomicU64,
    /// The record that was made before this one.
    older: Option<&'static Record>,
    guarded: UnsafeCell<Guarded>,
}

/// What the registry's lock guards in each record.
struct Guarded {
    name: Name,
    next_retired: Option<&'static Record>,
}

// SAFETY: the lock guards the cell, and the rest is atomic or constant.
unsafe impl Sync for Record {}
impl Pooled for Record {}
const _: () = assert!(size_of::<Record>() == 256);

struct Registry {
    pool: Pool<Record>,
    retired: Option<&'static Record>,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry { pool: Pool::new(), retired: None });
/// The head of the list of all records, which only grows. Written under the lock.
static NEWEST: AtomicPtr<Record> = AtomicPtr::new(core::ptr::null_mut());

pub(super) fn lock() -> &'static RawLock {
    REGISTRY.raw()
}

/// Every record, retired or not. This takes no lock.
pub(super) fn all() -> impl Iterator<Item = &'static Record> {
    // SAFETY: a record is whole before it is stored there, and is never unmapped.
    core::iter::successors(unsafe { NEWEST.load(Acquire).as_ref() }, |record| record.older)
}

impl Registry {
    fn guarded(&mut self, record: &Record) -> &mut Guarded {
        // SAFETY: `&mut self` shows that the lock is held, and lets one such borrow exist at a time.
        unsafe { &mut *record.guarded.get() }
    }

    /// A record that no account uses. `None` if the kernel refuses the memory.
    fn take(&mut self) -> Option<&'static Record> {
        if let Some(record) = self.retired {
            self.retired = self.guarded(record).next_retired;
            return Some(record);
        }
        if self.pool.spare() == 0 {
            self.pool.add(Block::map(&Linux)?);
        }
        let record = self.pool.insert(Record {
            state: AtomicUsize::new(0),
            peak_bytes: AtomicUsize::new(0),
            name_digest: AtomicU64::new(0),
            older: all().next(),
            guarded: UnsafeCell::new(Guarded { name: Name::new(""), next_retired: None }),
        })?;
        NEWEST.store(core::ptr::from_ref(record).cast_mut(), Release);
        Some(record)
    }
}

/// What a record held a moment ago.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub name_digest: u64,
    pub live_bytes: usize,
    pub peak_bytes: usize,
}

impl Record {
    /// `None` if it is retired.
    pub(super) fn read(&self) -> Option<Reading> {
        let state = self.state.load(Acquire);
        let (name_digest, live_bytes) = (self.name_digest.load(Acquire), state & LIVE_BYTES);
        let peak_bytes = self.peak_bytes.load(Acquire).max(live_bytes);
        let is_same_use = (self.state.load(Acquire) ^ state) & GENERATION == 0;
        (state & !GENERATION != 0 && is_same_use).then_some(Reading { name_digest, live_bytes, peak_bytes })
    }

    /// The name with this digest, unless the record has been given another since.
    pub(super) fn name_with(&self, digest: u64) -> Option<Name> {
        let mut registry = REGISTRY.lock();
        (self.name_digest.load(Unordered) == digest).then(|| registry.guarded(self).name)
    }

    fn note_live(&self, state: usize) {
        if state & LIVE_BYTES > self.peak_bytes.load(Unordered) {
            self.peak_bytes.fetch_max(state & LIVE_BYTES, Unordered);
        }
    }

    /// Takes live bytes, or the open bit, from the state.
    fn take_from_state(&'static self, part: usize) {
        if self.state.fetch_sub(part, AcqRel) & !GENERATION == part {
            let mut registry = REGISTRY.lock();
            registry.guarded(self).next_retired = registry.retired.replace(self);
        }
    }
}

/// One use of a record, or none. It may be kept after that use has ended, and then takes no charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct AccountId(usize);

impl AccountId {
    pub const NONE: Self = Self(0);

    /// `word` is zero, or came from [`Self::to_word`].
    #[inline]
    pub(super) fn from_word(word: usize) -> Self {
        Self(word)
    }

    #[inline]
    pub(super) fn to_word(self) -> usize {
        self.0
    }

    #[inline]
    fn record(self) -> Option<&'static Record> {
        // SAFETY: an id holds null or the address of a record, and those are never unmapped.
        unsafe { ((self.0 & !GENERATION) as *const Record).as_ref() }
    }

    /// `None` if the kernel refuses the memory.
    pub fn open(name: &str) -> Option<Self> {
        let name = Name::new(name);
        let (digest, mut registry) = (name.digest(), REGISTRY.lock());
        let record = registry.take()?;
        // The generation moves first, so that a reader never takes the new name for the old use's.
        let generation = record.state.fetch_add(NEXT_GENERATION, AcqRel).wrapping_add(NEXT_GENERATION);
        registry.guarded(record).name = name;
        record.name_digest.store(digest, Release);
        record.peak_bytes.store(0, Release);
        record.state.store(generation | OPEN, Release);
        Some(Self(core::ptr::from_ref(record).expose_provenance() | generation))
    }

    /// Called once for each [`Self::open`].
    pub fn close(self) {
        self.record().inspect(|record| record.take_from_state(OPEN));
    }

    /// This and the peak are asked only of an open account.
    #[inline]
    pub fn live_bytes(self) -> usize {
        self.record().map_or(0, |record| record.state.load(SeqCst) & LIVE_BYTES)
    }

    pub fn peak_bytes(self) -> usize {
        self.record().and_then(Record::read).map_or(0, |reading| reading.peak_bytes)
    }

    fn is_open_in(self, state: usize) -> bool {
        state & !LIVE_BYTES == (self.0 & GENERATION) | OPEN
    }

    /// `None` unless the account is open.
    pub fn name(self) -> Option<Name> {
        let (record, mut registry) = (self.record()?, REGISTRY.lock());
        self.is_open_in(record.state.load(Acquire)).then(|| registry.guarded(record).name)
    }

    /// Adds a new sample's weight. False, and nothing changes, unless the account is open.
    pub(super) fn charge(self, weight: usize) -> bool {
        let Some(record) = self.record() else { return false };
        let charged = record
            .state
            .fetch_update(SeqCst, Acquire, |state| self.is_open_in(state).then(|| state + weight));
        charged.inspect(|before| record.note_live(before + weight)).is_ok()
    }

    /// Ends a sample that was charged with this weight. No lock may be held.
    pub(super) fn credit(self, weight: usize) {
        self.record().inspect(|record| record.take_from_state(weight));
    }

    /// Changes the weight of a sample, which keeps the record in use whether it is open or not.
    pub(super) fn reweigh(self, from: usize, to: usize) {
        let change = to.wrapping_sub(from);
        self.record()
            .inspect(|record| record.note_live(record.state.fetch_add(change, SeqCst).wrapping_add(change)));
    }
}
