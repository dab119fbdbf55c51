//! Emptying a CPU's slab from any thread: close its classes, fence it, take, reopen.

use core::sync::atomic::Ordering;

use super::capacity::Capacities;
use super::slab::{ARRAYS, Slab};
use super::{OWN_BUDGET, PerCpuCaches};
use crate::front::Keep;
use crate::metadata::size_class::SizeClass;
use crate::middle::ObjectSource;
use crate::system::cpus::CpuId;
use crate::system::membarrier::fence_cpu;
use crate::system::memory::Os;

impl<S: ObjectSource> PerCpuCaches<S> {
    /// Sends a CPU's objects back to their spans, and says how many bytes. If the fence has been
    /// forbidden since the start, nothing moves.
    pub fn drain(&self, cpu: CpuId, keep: Keep) -> usize {
        let Some(slab) = self.populated_slab(cpu) else { return 0 };
        let capacities = &mut *slab.capacities.lock();
        if capacities.classes.0.iter().all(|state| state.largest == 0) {
            return 0;
        }
        // SAFETY: the slab is the CPU's, and these are its capacities.
        unsafe { self.drain_classes(cpu, slab, capacities, keep, SizeClass::all()) }
    }

    /// The same for the classes that have not missed since the last such call, if they hold much.
    pub fn drain_stale(&self, cpu: CpuId) -> usize {
        let Some(slab) = self.populated_slab(cpu) else { return 0 };
        let Some(mut capacities) = slab.capacities.try_lock() else { return 0 };
        let stale = capacities.take_stale();
        let classes = SizeClass::all().filter(|&class| stale[class]);
        if classes.clone().map(|class| slab.length(class) * class.size()).sum::<usize>() <= OWN_BUDGET {
            return 0;
        }
        // SAFETY: the slab is the CPU's, and these are its capacities.
        unsafe { self.drain_classes(cpu, slab, &mut capacities, Keep::WarmCapacity, classes) }
    }

    /// # Safety
    /// `slab` is `cpu`'s and is populated, and `capacities` is the slab's.
    unsafe fn drain_classes(
        &self,
        cpu: CpuId,
        slab: &Slab,
        capacities: &mut Capacities,
        keep: Keep,
        classes: impl Iterator<Item = SizeClass> + Clone,
    ) -> usize {
        classes.clone().for_each(|class| slab.close(class));
        // A section that saw a class open has now either committed or been aborted.
        let fenced = fence_cpu(cpu);
        let mut bytes = 0;
        for class in classes.clone() {
            if fenced {
                // SAFETY: the class is closed and fenced, and what it held is given up.
                unsafe {
                    let objects = slab.take_all(class);
                    bytes += objects.len() * class.size();
                    self.source.retire(class, objects);
                }
                capacities.decay(class, keep);
            }
            if capacities.of(class) > 0 {
                // SAFETY: the lock is held, and the class is empty or has its old capacity.
                unsafe { slab.open(class, capacities.of(class)) };
            }
        }
        let repaid = capacities.borrowed.saturating_sub(capacities.charged().saturating_sub(OWN_BUDGET));
        capacities.borrowed -= repaid;
        self.lent.fetch_sub(repaid, Ordering::Relaxed);
        if fenced && capacities.charged() == 0 && classes.count() == SizeClass::all().count() {
            // SAFETY: every class was closed, and none was reopened.
            unsafe { self.release_arrays(slab, capacities) };
        }
        bytes
    }

    /// # Safety
    /// Every class of the slab is closed, fenced and empty, and `capacities` is the slab's.
    unsafe fn release_arrays(&self, slab: &Slab, capacities: &mut Capacities) {
        // SAFETY: the arrays hold nothing, and no section can reach them.
        if unsafe { self.source.os().release(slab.arrays(), ARRAYS.bytes()) } {
            capacities.classes.0.iter_mut().for_each(|state| state.largest = 0);
        }
    }

    pub fn populated_slab(&self, cpu: CpuId) -> Option<&'static Slab> {
        self.gate.slab(cpu).filter(|slab| slab.is_populated())
    }

    pub fn drain_all(&self, keep: Keep) -> usize {
        self.populated().map(|(cpu, _)| self.drain(cpu, keep)).sum()
    }

    /// Bounds the bytes that each CPU holds, and drains those that may hold more.
    pub fn set_budget(&self, bytes: usize) {
        self.fixed_budget.set(bytes.min(usize::MAX - 1));
        for (cpu, slab) in self.populated() {
            if slab.capacities.lock().charged() > bytes {
                self.drain(cpu, Keep::Nothing);
            }
        }
    }
}
