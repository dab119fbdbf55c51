//! Giving huge pages to memory that will be dense.
//!
//! The heap's address space forbids huge pages, so the kernel never fills a gap or a sparse block by
//! itself. When a dense run reaches into huge pages that hold nothing yet, the heap allows them
//! there, touches each, and forbids them again. Those that it got stay. The heap so needs no
//! more mappings, and the advice that a program gave for its own blocks is never changed.
//!
//! A huge page normally faults in faster than its 512 small ones. It takes many milliseconds when
//! the kernel must compact memory first, or a hypervisor has taken the free ones back. So the
//! touches are timed, and huge pages are paused while they are slow. Where it gets no huge page, the heap has the
//! small ones faulted in by one call, which takes little more than half as long as a fault for each.

use core::ops::Range;
use core::time::Duration;

use super::accounting::Accounting;
use super::density::Density;
use super::request::{Filling, Run};
use super::shared::Shared;
use super::tuning::{FAIR_FAULT, FAULT_TIME_TO_PAUSE, SMALLEST_HEAP_FOR_HUGE_PAGES};
use crate::metadata::backed::Backed;
use crate::metadata::pages::{PageRange, Pages};
use crate::metadata::span::SpanRef;
use crate::metadata::span_notes::Arrival;
use crate::settings::HugePages as Choice;
use crate::system::lock::{Lock, RawLock};
use crate::system::memory::{HUGE_PAGE, Os};
use crate::system::relaxed::{Relaxed, Word};

/// A huge fault takes far longer than this many touches of its page, and a small one hardly ever this many faults.
const HUGE_FAULT_IN_TOUCHES: u32 = 16;

// SAFETY: an enum without fields is one byte.
unsafe impl Word for Choice {}

/// Whether the heap asks for huge pages. These are hints, which threads write without a lock.
pub(super) struct HugePages {
    pub choice: Relaxed<Choice>,
    pub may_pause: Relaxed<bool>,
    /// The nanoseconds that recent faults took beyond a fair time.
    excess_nanos: Relaxed<u64>,
    /// Whether it has ever asked.
    asked: Relaxed<bool>,
    /// Whether it has asked since it last paused, or broke a huge page.
    pub asking: Relaxed<bool>,
    /// The highest address that it has touched, and whether that got a huge page.
    highest: Relaxed<usize>,
    kernel_gives: Relaxed<bool>,
    /// Only ever tried.
    density: Lock<Density>,
}

/// Huge pages that hold nothing, apart from the untouched end of a new run.
pub(super) struct Untouched {
    range: PageRange,
    /// The part of the last that follows the run, withheld from the free space.
    rest: Option<SpanRef>,
    /// The run is short, and the heap has lately grown mostly for small objects, which will fill them.
    among_dense: bool,
}

impl HugePages {
    pub const fn new() -> Self {
        Self {
            choice: Relaxed::new(Choice::WhileQuick),
            may_pause: Relaxed::new(true),
            excess_nanos: Relaxed::new(0),
            asked: Relaxed::new(false),
            asking: Relaxed::new(false),
            highest: Relaxed::new(0),
            kernel_gives: Relaxed::new(false),
            density: Lock::new(Density::new()),
        }
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.density.raw()
    }

    #[inline]
    fn are_allowed(&self, in_use: Pages) -> bool {
        self.choice.get() != Choice::Never && in_use >= SMALLEST_HEAP_FOR_HUGE_PAGES
    }

    fn ask(&self, os: &impl Os, range: PageRange) {
        self.asked.set(true);
        self.asking.set(true);
        os.advise_huge(range.start.address(), range.pages.bytes(), true);
    }

    #[inline]
    fn is_paused(&self) -> bool {
        Duration::from_nanos(self.excess_nanos.get()) > FAULT_TIME_TO_PAUSE && self.may_pause.get()
    }

    /// Notes how long a fault took. False if huge pages are now paused.
    fn note_fault(&self, time: Duration) -> bool {
        // The thread may have been preempted, so no one fault is enough.
        let time = time.min(FAIR_FAULT + FAULT_TIME_TO_PAUSE / 2);
        let excess = (Duration::from_nanos(self.excess_nanos.get()) + time).saturating_sub(FAIR_FAULT);
        self.excess_nanos.set(excess.as_nanos() as u64);
        if self.is_paused() {
            self.asking.set(false);
        }
        !self.is_paused()
    }

    /// Takes one fair fault's time off the excess. Three calls end any pause.
    pub fn forgive(&self) {
        self.excess_nanos.set(self.excess_nanos.get().saturating_sub(FAIR_FAULT.as_nanos() as u64));
    }

    /// The huge pages that a new run is the first to reach, if the heap wants any.
    #[inline]
    pub fn untouched_by(&self, heap: &mut Accounting, run: Run, filling: Filling) -> Option<Untouched> {
        let (whole, new) = (run.span.range(), run.span.pages() - run.backed);
        heap.dense_growth += if filling == Filling::Dense { new } else { Pages::ZERO };
        if new == Pages::ZERO || whole.start.align_up(Pages::HUGE) >= whole.end() {
            return None;
        }
        let (bits, end) = (heap.space.bits(), whole.end());
        let start = Some(bits.end(whole).align_up(Pages::HUGE)).filter(|&start| start < end)?;
        let among_dense =
            core::mem::take(&mut heap.dense_growth) >= Pages::HUGE / 2 && whole.pages <= Pages::HUGE / 2;
        if (filling == Filling::Sparse && self.choice.get() != Choice::Always)
            || !self.are_allowed(heap.in_use)
            || !heap.is_well_below_limits()
        {
            return None;
        }
        let rest = PageRange::between(end, end.align_up(Pages::HUGE));
        let is_untouched = rest.pages > Pages::ZERO && bits.pages(rest) == Pages::ZERO;
        let rest = is_untouched.then(|| heap.space.take_at(rest).ok()).flatten().map(|rest| rest.span);
        let range =
            PageRange::between(start, rest.map_or(end.align_down(Pages::HUGE), |rest| rest.range().end()));
        (range.pages > Pages::ZERO).then_some(Untouched { range, rest, among_dense })
    }

    /// Faults the huge pages in if the run is likely to be filled, and hands their rest in.
    ///
    /// # Safety
    /// They came from [`Self::untouched_by`] for this run, which nobody has used since.
    #[cold]
    #[inline(never)]
    pub unsafe fn back_if_dense(
        &self,
        shared: &Shared<impl Os>,
        untouched: Untouched,
        run: Run,
        filling: Filling,
    ) {
        let (os, Untouched { range, rest, among_dense }) = (&shared.os, untouched);
        let mut backed = match filling {
            Filling::Unknown { block_bytes, zeroed }
                if !among_dense && self.choice.get() != Choice::Always =>
            {
                let block = run.span.address()..run.span.address() + block_bytes;
                self.density.try_lock().is_some_and(|mut density| density.guess(os, block, zeroed))
            }
            _ => true,
        };
        if backed {
            let addresses = range.addresses();
            // SAFETY: the pages read as zero, and are this thread's alone.
            let touched_end = unsafe { self.fault_in_while_quick(os, range) };
            let end = if os.populate(addresses.clone()) { addresses.end } else { touched_end };
            backed = end == addresses.end;
            Backed(shared.map).set(addresses.start..end.min(run.span.range().end().address()));
        }
        if let Some(rest) = rest {
            // SAFETY: the span was withheld, and still reads as zero.
            unsafe { shared.hand_in(rest, if backed { Arrival::Fetched } else { Arrival::Returned }) };
        }
    }

    /// Asks for huge pages in `range` until they are paused, and gives the address that it came to.
    ///
    /// # Safety
    /// The range is whole huge pages, which read as zero and are the caller's alone.
    unsafe fn fault_in_while_quick(&self, os: &impl Os, range: PageRange) -> usize {
        let (start, bytes) = (range.start.address(), range.pages.bytes());
        if self.is_paused() {
            return start;
        }
        let mut pages = range.addresses().step_by(HUGE_PAGE);
        // SAFETY: as the caller promises. Releasing them frees the page tables that small pages left, which would
        // keep huge ones out.
        unsafe {
            os.release(start, bytes);
            self.ask(os, range);
            _ = pages.all(|page| self.note_fault(self.fault_in(os, page)));
        }
        os.advise_huge(start, bytes, false);
        pages.next().unwrap_or(start + bytes)
    }

    /// Says how long it took. Before Linux 6.14 a release leaves the page table, so a touch gets a small
    /// page. Collapsing ignores the kernel's setting, so it is done only where new memory gets huge pages.
    ///
    /// # Safety
    /// The huge page at this address reads as zero, and is the caller's alone.
    unsafe fn fault_in(&self, os: &impl Os, page: usize) -> Duration {
        // SAFETY: as the caller promises.
        let [time, further_in] =
            [page, page + HUGE_PAGE / 2].map(|address| unsafe { os.time_touch(address) });
        // The second touch faults only among small pages, which tells them apart at any speed of machine.
        let is_huge = time > further_in * HUGE_FAULT_IN_TOUCHES;
        if page > self.highest.get() {
            self.highest.set(page);
            self.kernel_gives.set(is_huge);
        } else if !is_huge && self.kernel_gives.get() {
            let before = os.now();
            os.collapse_huge(page, HUGE_PAGE);
            return os.now().saturating_sub(before);
        }
        time
    }

    /// Advises the kernel on a block's new mapping. Unless the settings say otherwise, it is treated as any other
    /// allocator's would be.
    pub fn advise_mapping(&self, shared: &Shared<impl Os>, range: PageRange) {
        match self.choice.get() {
            Choice::Never => shared.os.advise_huge(range.start.address(), range.pages.bytes(), false),
            Choice::Always if self.are_allowed(shared.size()) => self.ask(&shared.os, range),
            _ => {}
        }
    }

    /// Prepares pages for their release. The huge page in which the `last` ones began is split already.
    pub fn let_go(&self, os: &impl Os, pages: Range<usize>, last: &Range<usize>) {
        if let Some(mut density) = self.density.try_lock() {
            density.judge_within(os, pages.clone());
        }
        let head_end = pages.start.next_multiple_of(HUGE_PAGE).min(pages.end);
        let tail_start = (pages.end - pages.end % HUGE_PAGE).max(head_end);
        for part in [pages.start..head_end, tail_start..pages.end] {
            if part.start / HUGE_PAGE != last.start / HUGE_PAGE {
                self.split(os, part);
            }
        }
    }

    /// The kernel frees no part of a huge page, nor stops charging for it, until it is split.
    fn split(&self, os: &impl Os, part: Range<usize>) {
        if self.asked.get() && !part.is_empty() {
            self.asking.set(false);
            os.split_huge(part.start, part.len());
        }
    }
}
