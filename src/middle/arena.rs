//! An arena's part of the middle layer.

use super::lending::Surpluses;
use super::mixed_spans::MixedSpans;
use super::partial_spans::PartialSpans;
use super::per_arena::Mapped;
use super::supply::Supply;
use super::transfer::TransferCaches;
use crate::metadata::size_class::{CLASS_COUNT, PerClass};
use crate::system::lock::{Lock, RawLock};

#[repr(align(64))]
pub struct CentralList(pub Lock<PartialSpans>);

/// Its slab, where there is one, belongs to the front end. No thread waits for one of these locks while it
/// holds another.
pub struct Arena {
    pub transfer: TransferCaches,
    pub central: PerClass<CentralList>,
    pub supply: Supply,
    pub surpluses: Surpluses,
    pub mixed: Lock<MixedSpans>,
}

// SAFETY: all zeroes is free locks around empty caches and lists.
unsafe impl Mapped for Arena {
    const BYTES: usize = size_of::<Self>();
}

impl Arena {
    pub const fn new() -> Self {
        let central = PerClass([const { CentralList(Lock::new(PartialSpans::new())) }; CLASS_COUNT]);
        let (surpluses, mixed) = (Surpluses::new(), Lock::new(MixedSpans::new()));
        Self { transfer: TransferCaches::new(), central, supply: Supply::new(), surpluses, mixed }
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.transfer.for_each_lock(visit);
        self.central.0.iter().for_each(|list| visit(list.0.raw()));
        visit(self.supply.raw_lock());
        visit(self.mixed.raw());
    }
}
