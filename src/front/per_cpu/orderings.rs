//! Closing a slab without a fence, under loom. `model` covers what involves the sections.

use core::race::check;

use super::PerCpuCaches;
use super::handover::Reach;
use super::slab::Slab;
use crate::metadata::arena_id::ArenaId;
use crate::middle::leases::Lease;
use crate::system::cpus::CpuId;
use crate::system::local::Seat;
use crate::system::rseq::Area;
use crate::testing::fake_source::FakeSource;
use crate::testing::leak;

type Caches = PerCpuCaches<FakeSource>;

/// A slab that is open for CPU 0, and has never been used.
fn open_slab() -> (Caches, &'static Slab) {
    let caches = PerCpuCaches::new(leak(FakeSource::default()));
    let slab = caches.slabs.get_or_create(&crate::system::memory::Linux, ArenaId::FIRST).unwrap();
    caches.close(&Seat::new(), slab, &mut slab.ledger.lock(), Reach::Here).unwrap().hand_to(Some(CpuId(0)));
    (caches, slab)
}

#[test]
fn a_new_user_and_a_thread_that_closes_the_slab_never_both_get_it() {
    let close = |(caches, slab): &(Caches, &Slab)| {
        let ledger = Box::leak(Box::new(slab.ledger.lock()));
        caches.close(&Seat::new(), slab, ledger, Reach::Here).map(core::mem::forget).is_some().into()
    };
    let begin = |(caches, slab): &(Caches, &Slab)| {
        let seat = Seat::new();
        // SAFETY: all zeroes is an area on CPU 0, and no section runs on it.
        unsafe { seat.set_area(leak(core::mem::zeroed::<Area>())) };
        let attached = caches.attach(&seat, Lease { arena: ArenaId::FIRST, holder: Some(CpuId(0)) });
        (attached.is_some() && slab.is_named(CpuId(0))).into()
    };
    check(16, open_slab, [close, begin], |answers| answers != [1, 1]);
}
