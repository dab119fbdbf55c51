//! The real process, as the heap's [`Host`].

use core::cell::Cell;
use core::time::Duration;

use super::host::Host;
use super::{threads, upkeep_thread};
use crate::front::per_thread::record::Record;
use crate::system::cpus::{CpuId, MOST_CPUS};
use crate::system::local::{LastLease, Seat, local};
use crate::system::lock::Lock;
use crate::system::memory::Linux;
use crate::system::rseq::cpu_by_other_means;
use crate::system::{cgroup, clock, own_status};

impl Host for Linux {
    #[inline(always)]
    fn seat(&self) -> &Seat {
        &local().seat
    }

    #[inline(always)]
    fn last_lease(&self) -> &Cell<LastLease> {
        &local().lease
    }

    #[inline(always)]
    fn cpu(&self) -> CpuId {
        Some(self.seat().cpu()).filter(|cpu| cpu.index() < MOST_CPUS).unwrap_or_else(cpu_by_other_means)
    }

    #[inline(always)]
    fn cache(&self) -> Option<&'static Record> {
        threads::cache()
    }

    fn record(&self) -> Option<&'static Record> {
        threads::record()
    }

    #[inline(always)]
    fn note_allocation(&self, bytes: usize) -> bool {
        upkeep_thread::note_allocation(bytes)
    }

    #[inline(always)]
    fn note_free(&self) -> bool {
        upkeep_thread::note_free()
    }

    fn may_have_threads(&self) -> bool {
        threads::may_be_several()
    }

    #[inline]
    fn roughly_now(&self) -> Duration {
        clock::roughly_now()
    }

    fn resident_bytes(&self) -> Option<usize> {
        own_status::anonymous_resident_bytes()
    }

    fn read_group_limit(&self, follow: impl FnOnce(Option<usize>)) {
        /// Only ever tried. A child that was forked while it was held keeps the limit that it has.
        static GROUP: Lock<cgroup::Group> = Lock::new(cgroup::Group::new());
        if let Some(mut group) = GROUP.try_lock() {
            follow(group.memory_limit());
        }
    }
}
