//! Retired records, which wait for their next use.
//!
//! Each thread keeps to one of several *shelves*, so that making an account for each task takes no shared
//! lock and finds a record in its own CPU's cache. A thread whose shelf is empty takes from the others, so
//! there are about as many records as there were accounts at the peak.

use super::records::{Link, Record};
use crate::system::lock::{Lock, RawLock};
use crate::system::lock_order::rank;
use crate::system::thread;
use crate::table::scatter;

const SHELF_COUNT: usize = 32;

/// The right to change a shelf.
struct Shelving;

rank!(Shelving, Observer);

#[repr(align(128))]
struct Shelf {
    lock: Lock<Shelving>,
    /// Written under the lock, as is each record's link to the next.
    top: Link,
}

static SHELVES: [Shelf; SHELF_COUNT] =
    [const { Shelf { lock: Lock::new(Shelving), top: Link::new() } }; SHELF_COUNT];

fn own_index() -> usize {
    (scatter(thread::identity() as u64) >> 32) as usize % SHELF_COUNT
}

pub fn put(record: &'static Record) {
    let shelf = &SHELVES[own_index()];
    let _held = shelf.lock.lock();
    record.next_retired.set(shelf.top.get());
    shelf.top.set(Some(record));
}

pub fn take() -> Option<&'static Record> {
    let (before, from_own) = SHELVES.split_at(own_index());
    from_own.iter().chain(before).filter(|shelf| shelf.top.get().is_some()).find_map(|shelf| {
        let _held = shelf.lock.lock();
        let record = shelf.top.get()?;
        shelf.top.set(record.next_retired.get());
        Some(record)
    })
}

pub fn for_each_lock(visit: &mut impl FnMut(&RawLock)) {
    SHELVES.iter().for_each(|shelf| visit(shelf.lock.raw()));
}
