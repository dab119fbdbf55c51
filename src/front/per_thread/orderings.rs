//! Emptying another thread's lists, under loom.

use core::race::{check, fenced_by_others};
use core::sync::atomic::{Ordering, fence};

use super::record::Record;
use crate::system::relaxed::Relaxed;

/// A record, and a count of uses that stands for its lists.
type Cache = (Box<Record>, Relaxed<usize>);

fn count_use((_, uses): &Cache) -> usize {
    uses.replace(uses.get() + 1) + 1
}

#[test]
fn the_owner_and_a_visitor_each_see_what_the_other_did_to_the_lists() {
    let owner = |cache: &Cache| {
        fenced_by_others();
        // SAFETY: this is the owner.
        let use_lists = || unsafe { cache.0.with_lists(|_| count_use(cache)) };
        use_lists().or_else(|| cache.0.reopen().then(use_lists)?).unwrap_or(0)
    };
    let visitor = |cache @ (record, _): &Cache| {
        record.suspend();
        let use_number = record.take().then(|| {
            fence(Ordering::SeqCst);
            // SAFETY: the record is taken, and the fence stands for the kernel's.
            let use_number = unsafe { record.with_taken_lists(|_| count_use(cache)) };
            record.suspend();
            use_number
        });
        use_number.flatten().unwrap_or(0)
    };
    check(16, || (Box::new(Record::new()), Relaxed::new(0)), [owner, visitor], |answers| answers != [1, 1]);
}
