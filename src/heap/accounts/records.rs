//! Each account's figures, and the life of the record that holds them.
//!
//! An account is *open* while it has a handle, and only then takes new samples. Its record is *pinned* by
//! each sample, child and namesake, and is retired once it is closed and has no pin. Records are used again
//! but never unmapped, and each use has a *generation*. So a thread can keep an account's id without a
//! reference count.
//!
//! A top-level account whose name is new is that name's *founder*. Later ones are its *namesakes*, and add
//! their bytes to the founder's record, which so has the figures of the whole name.

use core::cell::UnsafeCell;
use core::iter::successors;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed as Unordered, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::{Name, shelves};
use crate::metadata::pool::{Block, Pool, Pooled};
use crate::system::lock::{Lock, RawLock};
use crate::system::lock_order::rank;
use crate::system::memory::Linux;
use crate::table::{Table, Zeroable};

/// [`Record::state`] is a generation, this bit, and the count of pins.
const OPEN: usize = 1 << 38;
const NEXT_GENERATION: usize = OPEN << 1;
/// An id has the generation in the same bits, above a 48-bit address in units of records.
const GENERATION: usize = !(NEXT_GENERATION - 1);
const _: () = assert!(size_of::<Record>() * NEXT_GENERATION == 1 << 48);

/// Keeps words that different threads write at different times off each other's cache lines.
#[derive(Default)]
#[repr(align(64))]
struct OwnLine<T>(T);

/// What each sample changes.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Figures {
    /// The weights of the samples of the account and of its descendants.
    pub live_bytes: AtomicUsize,
    pub peak_bytes: AtomicUsize,
    /// In a founder: the live bytes of its namesakes, and the most that those and its own have come to.
    pub namesakes_bytes: AtomicUsize,
    pub name_peak_bytes: AtomicUsize,
    /// How often the callbacks on this account's limit have come due.
    pub alarms: AtomicUsize,
    /// One word, so that exactly one thread sees it become both closed and unpinned.
    state: AtomicUsize,
}

#[repr(C, align(512))]
pub(super) struct Record {
    pub figures: Figures,
    handles: OwnLine<AtomicUsize>,
    /// One thread may lower this while another adds to the live bytes, and each then reads the other's word.
    /// All four steps are `SeqCst`, so one of the two sees the account over its limit.
    pub limit_bytes: AtomicUsize,
    pub passes_to_threads: AtomicBool,
    /// At most one of these two is set. This record pins it.
    parent: Link,
    founder: Link,
    /// In a founder, its key in [`Registry::founders`]. Otherwise zero.
    digest: AtomicUsize,
    pub next_retired: Link,
    /// The record that was made before this one.
    older: Option<&'static Record>,
    /// Written before the account opens, and read only under a pin.
    name: UnsafeCell<Name>,
}

// SAFETY: nobody reads the name while it is written, and the rest is atomic or constant.
unsafe impl Sync for Record {}
impl Pooled for Record {}

/// A record or none.
pub(super) struct Link(AtomicPtr<Record>);

impl Link {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(core::ptr::null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static Record> {
        // SAFETY: a record is whole before it is stored here, and is never unmapped.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn set(&self, record: Option<&'static Record>) {
        self.0.store(record.map_or(core::ptr::null(), core::ptr::from_ref).cast_mut(), Release);
    }
}

struct Registry {
    pool: Pool<Record>,
    /// By the digest of the name.
    founders: Table<AccountId>,
}

rank!(Registry, Observer);

static REGISTRY: Lock<Registry> = Lock::new(Registry { pool: Pool::new(), founders: Table::new() });
/// The head of the list of all records, which only grows. Written under the lock.
static NEWEST: Link = Link::new();

pub(super) fn lock() -> &'static RawLock {
    REGISTRY.raw()
}

/// The accounts that founded a name. Each may have ended by the time that it is used. This takes no lock.
pub(super) fn founders() -> impl Iterator<Item = AccountId> {
    successors(NEWEST.get(), |record| record.older).filter_map(|record| {
        let state = record.figures.state.load(Acquire);
        let is_founder = state & !GENERATION != 0 && record.parent.get().or(record.founder.get()).is_none();
        is_founder.then(|| AccountId::of(record, state))
    })
}

impl Registry {
    /// `None` if the kernel refuses the memory.
    fn make_record(&mut self) -> Option<&'static Record> {
        if self.pool.spare() == 0 {
            self.pool.add(Block::map(&Linux)?);
        }
        let record = self.pool.insert(Record {
            figures: Figures::default(),
            handles: OwnLine::default(),
            limit_bytes: AtomicUsize::new(usize::MAX),
            passes_to_threads: false.into(),
            parent: Link::new(),
            founder: Link::new(),
            digest: AtomicUsize::new(0),
            next_retired: Link::new(),
            older: NEWEST.get(),
            name: UnsafeCell::new(Name::new("")),
        })?;
        NEWEST.set(Some(record));
        Some(record)
    }

    /// Opens a top-level account, as the founder of its name or as a namesake. `None` if the kernel refuses
    /// the memory.
    fn open_top_level(&mut self, record: &'static Record, digest: usize) -> Option<Handle> {
        let founder = self.founders.get_mut(digest).and_then(|founder| founder.pin_if_in_use());
        if founder.is_none() {
            self.founders.insert(digest, record.id())?;
            record.digest.store(digest, Unordered);
        }
        Some(record.open(None, founder))
    }
}

impl Record {
    /// Begins a use. The caller has taken the record, and has pinned its parent or founder for it.
    fn open(&self, parent: Option<&'static Record>, founder: Option<&'static Record>) -> Handle {
        self.parent.set(parent);
        self.founder.set(founder);
        self.figures.peak_bytes.store(0, Release);
        self.figures.name_peak_bytes.store(0, Release);
        self.limit_bytes.store(usize::MAX, Release);
        self.passes_to_threads.store(false, Release);
        let state = self.figures.state.load(Unordered) | OPEN;
        self.figures.state.store(state, Release);
        self.handles.0.store(1, Release);
        Handle(AccountId::of(self, state))
    }

    /// Ends a use that is closed and has no pin, and gives the record that this one pinned.
    fn retire(&'static self) -> Option<&'static Record> {
        let (id, pinned) = (self.id(), self.parent().or(self.founder()));
        if let digest @ 1.. = self.digest.load(Unordered) {
            self.digest.store(0, Unordered);
            // The name may have been founded anew meanwhile.
            let founders = &mut REGISTRY.lock().founders;
            if founders.get_mut(digest).is_some_and(|founder| *founder == id) {
                founders.remove(digest);
            }
        }
        // No id may ever match a later use, so a record is given up after its 33 million generations.
        if let Some(next) = (id.0 & GENERATION).checked_add(NEXT_GENERATION) {
            self.figures.state.store(next, Release);
            shelves::put(self);
        }
        pinned
    }

    /// Of its present use, or of its next if it is retired.
    pub fn id(&self) -> AccountId {
        AccountId::of(self, self.figures.state.load(Acquire))
    }

    #[inline]
    pub fn parent(&self) -> Option<&'static Record> {
        self.parent.get()
    }

    #[inline]
    pub fn founder(&self) -> Option<&'static Record> {
        self.founder.get()
    }

    /// Gives up a pin. No lock may be held.
    pub fn unpin(&'static self) {
        self.take_from_state(1);
    }

    /// Takes a pin or the open bit.
    fn take_from_state(&'static self, part: usize) {
        let mut next = Some((self, part));
        while let Some((record, part)) = next
            && record.figures.state.fetch_sub(part, AcqRel) & !GENERATION == part
        {
            next = record.retire().map(|pinned| (pinned, 1));
        }
    }

    #[inline]
    fn drop_handle(&'static self) {
        if self.handles.0.fetch_sub(1, AcqRel) == 1 {
            self.take_from_state(OPEN);
        }
    }
}

/// One use of a record, or none. It may be kept after that use has ended, and then takes no charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct AccountId(usize);

// SAFETY: zero is the id of no account.
unsafe impl Zeroable for AccountId {}

impl AccountId {
    pub const NONE: Self = Self(0);

    fn of(record: &Record, state: usize) -> Self {
        Self((core::ptr::from_ref(record).expose_provenance() / size_of::<Record>()) | (state & GENERATION))
    }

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
    pub(super) fn record(self) -> Option<&'static Record> {
        // SAFETY: an id holds null or the address of a record, and those are never unmapped.
        unsafe { (((self.0 & !GENERATION) * size_of::<Record>()) as *const Record).as_ref() }
    }

    /// The account's record and its ancestors'. The caller has a handle or a pin.
    #[inline]
    pub(super) fn lineage(self) -> impl Iterator<Item = &'static Record> {
        successors(self.record(), |record| record.parent())
    }

    /// Pins the record if this use goes on, and `allows` its open bit and count of pins.
    fn pin_if(self, allows: impl Fn(usize) -> bool) -> Option<&'static Record> {
        let pin = |state: usize| {
            ((state ^ self.0) & GENERATION == 0 && allows(state & !GENERATION)).then_some(state + 1)
        };
        self.record().filter(|record| record.figures.state.fetch_update(SeqCst, Acquire, pin).is_ok())
    }

    pub(super) fn pin_if_open(self) -> Option<&'static Record> {
        self.pin_if(|holds| holds & OPEN != 0)
    }

    fn pin_if_in_use(self) -> Option<&'static Record> {
        self.pin_if(|holds| holds != 0)
    }

    /// Whether the record is still in this use.
    pub(super) fn lasts(self) -> bool {
        self.record().is_some_and(|record| record.id() == self)
    }

    /// `None` once the use has ended. No lock may be held.
    pub fn name(self) -> Option<Name> {
        let record = self.pin_if_in_use()?;
        // SAFETY: the record is pinned.
        let name = unsafe { *record.name.get() };
        record.unpin();
        Some(name)
    }

    /// The name of the top-level account that this one counts for. `None` unless this one is open.
    #[cfg(feature = "profiling")]
    pub(super) fn top_name(self) -> Option<Name> {
        let record = self.pin_if_open()?;
        let name = self.lineage().last().and_then(|top| top.id().name());
        record.unpin();
        name
    }
}

/// Keeps an account open. It may also be a handle to no account.
#[derive(PartialEq, Eq)]
#[repr(transparent)]
pub struct Handle(AccountId);

impl Handle {
    pub const NONE: Self = Self(AccountId::NONE);

    /// A new account below this one. `None` if the kernel refuses the memory.
    pub fn open_child(&self, name: &str) -> Option<Self> {
        let record = shelves::take().or_else(|| REGISTRY.lock().make_record())?;
        // SAFETY: this thread has taken the record, and nobody can pin it until it opens.
        let kept = unsafe { &mut *record.name.get() };
        *kept = Name::new(name);
        if let Some(parent) = self.0.record() {
            parent.figures.state.fetch_add(1, AcqRel);
            return Some(record.open(Some(parent), None));
        }
        let digest = kept.digest();
        let opened = REGISTRY.lock().open_top_level(record, digest);
        if opened.is_none() {
            shelves::put(record);
        }
        opened
    }

    /// `None` unless the account is open.
    pub fn to(id: AccountId) -> Option<Self> {
        let record = id.record().filter(|_| id.lasts())?;
        record.handles.0.fetch_update(AcqRel, Acquire, |count| (count != 0).then_some(count + 1)).ok()?;
        // The record may have passed to another account meanwhile, whose handle this then is.
        Some(Self(record.id())).filter(|handle| handle.0 == id)
    }

    #[inline]
    pub fn id(&self) -> AccountId {
        self.0
    }
}

impl Clone for Handle {
    #[inline]
    fn clone(&self) -> Self {
        if let Some(record) = self.0.record() {
            record.handles.0.fetch_add(1, Unordered);
        }
        Self(self.0)
    }
}

impl Drop for Handle {
    #[inline]
    fn drop(&mut self) {
        if let Some(record) = self.0.record() {
            record.drop_handle();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_given_up_rather_than_repeat_a_generation() {
        let record = REGISTRY.lock().make_record().unwrap();
        record.figures.state.store(GENERATION - NEXT_GENERATION, Release);
        drop(record.open(None, None));
        assert!(core::ptr::eq(shelves::take().unwrap(), record));
        drop(record.open(None, None));
        assert!(shelves::take().is_none());
    }
}
