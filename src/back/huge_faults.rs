//! Giving huge pages to memory that will be dense.
//!
//! The heap's address space forbids huge pages, so the kernel never fills a gap or a sparse block by
//! itself. When a dense run reaches into huge pages that hold nothing yet, the heap allows them
//! there, touches each once, and forbids them again. Those that it got stay. The heap so needs no
//! more mappings, and the advice that a program gave for its own blocks is never changed.
//!
//! A huge page normally faults in faster than its 512 small ones. It takes many milliseconds when
//! the kernel must compact memory first, or a hypervisor has taken the free ones back. So the
//! touches are timed, and huge pages are paused while they are slow.

use core::time::Duration;

use super::books::{Arrival, Books};
use super::page_heap::PageHeap;
use super::runs::{Filling, Run, RunAllocator};
use super::tuning::{
    FAIR_FAULT, FAULT_TIME_TO_PAUSE, GROWTH_TO_RESUME, SLOWEST_FAULT, SMALLEST_HEAP_FOR_HUGE_PAGES,
};
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::settings::HugePages;
use crate::system::memory::{HUGE_PAGE, Os};
use crate::system::relaxed::{Relaxed, Word};

// SAFETY: an enum without fields is one byte.
unsafe impl Word for HugePages {}

/// Whether the heap asks for huge pages. These are hints, which threads write without a lock.
pub struct HugeFaults {
    pub choice: Relaxed<HugePages>,
    /// The pages in use from which it asks.
    from: Relaxed<Pages>,
    /// The nanoseconds that recent faults took beyond a fair time.
    excess_nanos: Relaxed<u64>,
    /// Whether it has ever asked.
    pub asked: Relaxed<bool>,
    /// Whether it has asked since it last paused, or broke a huge page.
    pub asking: Relaxed<bool>,
}

impl HugeFaults {
    pub const fn new() -> Self {
        Self {
            choice: Relaxed::new(HugePages::WhileQuick),
            from: Relaxed::new(SMALLEST_HEAP_FOR_HUGE_PAGES),
            excess_nanos: Relaxed::new(0),
            asked: Relaxed::new(false),
            asking: Relaxed::new(false),
        }
    }

    #[inline]
    pub fn allow(&self, in_use: Pages) -> bool {
        self.choice.get() != HugePages::Never && in_use >= self.from.get()
    }

    pub fn note_request(&self) {
        self.asked.set(true);
        self.asking.set(true);
    }

    /// Notes how long a fault took. False if huge pages are now paused.
    fn note_fault(&self, time: Duration, heap: Pages) -> bool {
        let excess = Duration::from_nanos(self.excess_nanos.get()) + time.min(SLOWEST_FAULT);
        let excess = excess.saturating_sub(FAIR_FAULT);
        let pause = excess > FAULT_TIME_TO_PAUSE && self.choice.get() == HugePages::WhileQuick;
        if pause {
            self.from.set((heap * GROWTH_TO_RESUME).max(SMALLEST_HEAP_FOR_HUGE_PAGES));
            self.asking.set(false);
        }
        self.excess_nanos.set(if pause { 0 } else { excess.min(FAULT_TIME_TO_PAUSE).as_nanos() as u64 });
        !pause
    }

    /// Brings the end of a pause nearer. After about sixteen calls it is over.
    pub fn forgive(&self) {
        let from = self.from.get();
        self.from.set((from - from / GROWTH_TO_RESUME).max(SMALLEST_HEAP_FOR_HUGE_PAGES));
    }
}

/// Huge pages that hold nothing, apart from the untouched end of a new run.
pub(super) struct Untouched {
    range: PageRange,
    /// The part of the last that follows the run, withheld from the policy.
    rest: Option<SpanRef>,
    /// The run is short, and the heap has lately grown mostly for small objects, which will fill them.
    among_dense: bool,
}

impl<O: Os> PageHeap<O> {
    /// The huge pages that a new run is the first to reach, if the heap wants any.
    #[inline]
    pub(super) fn untouched_by(&self, books: &mut Books, run: Run, filling: Filling) -> Option<Untouched> {
        if filling == Filling::Dense {
            books.dense_growth += run.span.pages() - run.dirty;
        }
        let (start, end) = ((run.span.start() + run.dirty).align_up(Pages::HUGE), run.span.range().end());
        if start >= end {
            return None;
        }
        let among_dense = core::mem::take(&mut books.dense_growth) >= Pages::HUGE / 2
            && run.span.pages() <= Pages::HUGE / 2;
        if !self.huge_faults.allow(books.in_use) || !books.is_well_below_limits() {
            return None;
        }
        let rest = PageRange::between(end, end.align_up(Pages::HUGE));
        let rest =
            (rest.pages > Pages::ZERO).then(|| books.policy.take_at(&mut books.records, rest)).flatten();
        let range =
            PageRange::between(start, rest.map_or(end.align_down(Pages::HUGE), |rest| rest.range().end()));
        (range.pages > Pages::ZERO).then_some(Untouched { range, rest, among_dense })
    }

    /// Whether a new block deserves huge pages.
    pub(super) fn expects_dense(&self, filling: Filling) -> bool {
        self.huge_faults.choice.get() == HugePages::Always || self.density.expects_dense(&self.os, filling)
    }

    /// Faults the huge pages in if the run is likely to be filled, and gives their rest to the policy.
    ///
    /// # Safety
    /// They came from [`Self::untouched_by`] for this run, which nobody has used since.
    #[cold]
    pub(super) unsafe fn back_if_dense(
        &self,
        Untouched { range, rest, among_dense }: Untouched,
        run: Run,
        filling: Filling,
    ) {
        let mut backed = self.expects_dense(filling) || among_dense;
        self.density.watch(filling, run.span.address());
        if backed {
            let (start, bytes) = (range.start.address(), range.pages.bytes());
            self.huge_faults.note_request();
            // SAFETY: the pages read as zero, and are this thread's alone. Releasing them frees the
            // page tables that small pages left, which would keep huge ones out.
            backed = unsafe {
                self.os.release(start, bytes);
                self.os.advise_huge(start, bytes, true);
                let mut pages = range.addresses().step_by(HUGE_PAGE);
                _ = pages.all(|page| self.huge_faults.note_fault(self.os.time_touch(page), self.backed()));
                pages.next().is_none()
            };
            self.os.advise_huge(start, bytes, false);
        }
        if let Some(rest) = rest {
            // SAFETY: the span was withheld, and still reads as zero.
            unsafe { self.hand_in(rest, if backed { Arrival::Fetched } else { Arrival::Returned }) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::back::runs::Request;
    use crate::settings::Backend;
    use crate::testing::fake_os::{FakeOs, page_heap};

    /// Grows the heap to `mib`, and says whether the last huge page that it reached was asked for.
    fn grow(heap: &PageHeap<FakeOs>, mib: usize, fault_ms: u64) -> bool {
        heap.os().state().fault_time = Duration::from_millis(fault_ms);
        let mut before = 0;
        for goal in [mib - 2, mib] {
            before = heap.os().state().huge_bytes;
            while heap.usage().in_use.bytes() < goal << 20 {
                heap.allocate(Request::of(Pages::HUGE / 8)).unwrap();
            }
        }
        heap.os().state().huge_bytes > before
    }

    #[test]
    fn slow_faults_pause_huge_pages_until_the_heap_is_much_larger_or_time_has_passed() {
        for backend in [Backend::Legacy, Backend::HugePage] {
            let heap = page_heap(backend);
            assert!(!grow(heap, 2, 0) && grow(heap, 8, 1));
            assert!(!grow(heap, 18, 15) && !grow(heap, 60, 0));
            assert!(grow(heap, 120, 0));
            assert!(!grow(heap, 160, 3));
            (0..16).for_each(|_| heap.forgive_slow_faults());
            assert!(grow(heap, 164, 0));
        }
    }

    #[test]
    fn a_program_can_insist_on_them() {
        let heap = page_heap(Backend::Legacy);
        heap.configure(Backend::Legacy, HugePages::Always);
        assert!(grow(heap, 24, 15));
    }
}
