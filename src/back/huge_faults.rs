//! Doing without huge pages while they are slow to get.
//!
//! A huge page normally faults in faster than its 512 small ones. It takes many milliseconds when
//! the kernel must compact memory first, or a hypervisor has taken the free ones back. So the heap
//! times some of its first touches.

use core::time::Duration;

use super::page_heap::PageHeap;
use super::runs::Run;
use crate::metadata::pages::Pages;
use crate::settings::HugePages;
use crate::system::memory::Os;

/// A heap smaller than this would mostly waste a huge page.
const SMALLEST_HEAP: Pages = Pages::within(4 << 20);
/// About what the small pages would cost.
const FAIR_FAULT: Duration = Duration::from_millis(1);
const LARGEST_DEBT: Duration = Duration::from_millis(6);
/// How many times larger the heap must be before the next try, unless upkeep lowers that first.
const BACK_OFF: usize = 8;

/// From what size the heap should ask for huge pages.
pub struct HugeFaults {
    pub choice: HugePages,
    from: Pages,
    /// What recent faults took beyond a fair time.
    debt: Duration,
}

impl HugeFaults {
    pub const fn new() -> Self {
        Self { choice: HugePages::WhileQuick, from: SMALLEST_HEAP, debt: Duration::ZERO }
    }

    #[inline]
    pub fn allow(&self, in_use: Pages) -> bool {
        self.choice != HugePages::Never && in_use >= self.from
    }

    /// Notes a fault. True if huge pages should be given up for now.
    fn note(&mut self, time: Duration, in_use: Pages) -> bool {
        self.debt = self.debt.saturating_add(time).saturating_sub(FAIR_FAULT);
        let too_slow = self.debt > LARGEST_DEBT && self.choice == HugePages::WhileQuick;
        if too_slow {
            (self.from, self.debt) = ((in_use * BACK_OFF).max(SMALLEST_HEAP), Duration::ZERO);
        }
        too_slow
    }
}

impl<O: Os> PageHeap<O> {
    /// Times the fault, if a run that is about to be used reaches into a new huge page.
    ///
    /// # Safety
    /// The run is fresh from the heap, and the caller alone uses it. No lock is held.
    #[inline]
    pub(super) unsafe fn touch_new_huge_page(&self, run: Run) {
        let page = (run.span.start() + run.dirty).align_up(Pages::HUGE);
        if page < run.span.range().end() && self.lock().huge {
            // SAFETY: the page is the run's, and reads as zero.
            let time = unsafe { self.os.time_touch(page.address()) };
            let mut core = self.lock();
            let in_use = core.in_use;
            let too_slow = core.huge_faults.note(time, in_use);
            drop(core);
            if too_slow {
                self.advise(&self.space.lock(), false);
            }
        }
    }

    /// Brings the next try at huge pages nearer. After about sixteen calls it is due.
    pub fn forgive_slow_faults(&self) {
        let from = &mut self.lock().huge_faults.from;
        *from = (*from - *from / 8).max(SMALLEST_HEAP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Backend;
    use crate::testing::fake_os::{FakeOs, page_heap};

    /// Grows the heap to `mib`, and says whether it then has huge pages.
    fn grow(heap: &PageHeap<FakeOs>, mib: usize, fault_ms: u64) -> bool {
        heap.os().state().fault_time = Duration::from_millis(fault_ms);
        let pages = Pages::holding(32 << 10);
        while heap.usage().in_use.bytes() < mib << 20 {
            heap.allocate_span(pages).unwrap();
            heap.allocate_spans(pages, 3);
        }
        heap.os().state().huge
    }

    #[test]
    fn slow_faults_pause_huge_pages_until_the_heap_is_much_larger_or_time_has_passed() {
        for backend in [Backend::Legacy, Backend::HugePage] {
            let heap = page_heap(backend);
            assert!(grow(heap, 8, 1));
            assert!(!grow(heap, 14, 15) && !grow(heap, 60, 0));
            assert!(grow(heap, 120, 0));
            assert!(!grow(heap, 160, 3));
            (0..16).for_each(|_| heap.forgive_slow_faults());
            assert!(grow(heap, 161, 0));
        }
    }

    #[test]
    fn a_program_can_insist_on_them() {
        let heap = page_heap(Backend::Legacy);
        heap.configure(Backend::Legacy, HugePages::Always);
        assert!(grow(heap, 16, 15));
    }
}
