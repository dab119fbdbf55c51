//! Making a slab follow its arena's lease, and closing it at the least cost.

use core::sync::atomic::{Ordering, fence};

use super::PerCpuCaches;
use super::slab::{Closed, Ledger, Slab};
use crate::middle::ObjectSource;
use crate::middle::leases::Lease;
use crate::system::cpus::CpuId;
use crate::system::local::Seat;
use crate::system::membarrier::abort_sections_on;

/// What closing a slab may cost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// It fails rather than interrupt another CPU.
    Here,
    Anywhere,
}

impl<S: ObjectSource> PerCpuCaches<S> {
    /// The leased arena's slab, once it names the lease's CPU and the thread remembers it. `None` if it
    /// cannot be used just now.
    #[inline]
    pub(super) fn attach(&self, seat: &Seat, lease: Lease) -> Option<&'static Slab> {
        let cpu = lease.holder?;
        let ready = |slab: &&Slab| seat.slab() == slab.head() && slab.is_named(cpu);
        self.slabs.get(lease.arena).filter(ready).or_else(|| self.attach_anew(seat, lease, cpu))
    }

    #[cold]
    fn attach_anew(&self, seat: &Seat, lease: Lease, cpu: CpuId) -> Option<&'static Slab> {
        // This also turns away a thread whose area is not registered.
        if seat.cpu() != cpu {
            return None;
        }
        let slab = self.slabs.get_or_create(self.source.os(), lease.arena)?;
        if !seat.has_slab() {
            // Before its first section can hit. See `is_only_user`.
            self.users.fetch_add(1, Ordering::SeqCst);
            fence(Ordering::SeqCst);
        }
        // SAFETY: the head is a whole slab's, which is never unmapped.
        unsafe { seat.remember(slab.head()) };
        if !slab.is_named(cpu) {
            // Never waited for: its holder may have been preempted on this very CPU.
            let ledger = &mut *slab.ledger.try_lock()?;
            let (holder, suspended) = (ledger.holder(), ledger.suspended);
            let reach = if holder == Some(cpu) { Reach::Here } else { Reach::Anywhere };
            let Some(mut closed) = self.close(seat, slab, ledger, reach) else {
                holder
                    .filter(|&holder| holder != cpu)
                    .inspect(|&holder| self.source.freeze_lease(lease.arena, holder));
                return None;
            };
            closed.hand_to(Some(cpu));
            if suspended {
                self.give_up_stale(&mut closed);
            }
        }
        Some(slab)
    }

    /// Whether no other thread can be in a section. A new user is counted before it loads a name, and
    /// the caller has cleared the name before this loads the count, so one of the two sees the other.
    fn is_only_user(&self, seat: &Seat) -> bool {
        fence(Ordering::SeqCst);
        self.users.load(Ordering::SeqCst) == usize::from(seat.has_slab())
    }

    /// Closes a slab, whose ledger is given. `None` if that is out of reach, or the fence is forbidden.
    pub(super) fn close<'a>(
        &self,
        seat: &Seat,
        slab: &'a Slab,
        ledger: &'a mut Ledger,
        reach: Reach,
    ) -> Option<Closed<'a>> {
        let fence = |holder| {
            self.fences.fetch_add(1, Ordering::Relaxed);
            abort_sections_on(holder)
        };
        let quiet = |holder| {
            seat.cpu() == holder || self.is_only_user(seat) || (reach == Reach::Anywhere && fence(holder))
        };
        // SAFETY: a section of another thread on this thread's CPU has been preempted, the only user is
        // in none, and the fence aborts any other.
        unsafe { slab.close(ledger, quiet) }
    }

    /// Before a fork, notes the users that will not come along.
    pub fn prepare_for_fork(&self, seat: &Seat) {
        self.left_behind.set(self.users.load(Ordering::SeqCst) - usize::from(seat.has_slab()));
    }

    /// In the child, stops counting them. Another library's fork handler may have started a new one.
    pub fn adopt_after_fork(&self) {
        self.users.fetch_sub(self.left_behind.replace(0), Ordering::SeqCst);
    }
}
