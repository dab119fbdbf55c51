//! The real kernel behind a gate that can refuse, and that checks what it is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use super::fake_memory::{Data, FakeMemory};
use crate::back::address_space::Zone;
use crate::back::page_heap::PageHeap;
use crate::settings::{Backend, HugePages};
use crate::system::memory::{Access, Advice, Commit, HUGE_PAGE, Linux, Os, SMALLEST_PAGE, page_size};

pub const KEEP_TIME: Duration = Duration::from_secs(30);

/// What the kernel says no to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Refusals {
    /// Mapping beyond this many bytes in all, as under `ulimit -v`.
    pub map_beyond: Option<usize>,
    /// The address asked for, as if another mapping were there.
    pub hint: bool,
    pub unmap: bool,
    pub release: bool,
    /// Releasing, but with a report of success.
    pub release_silently: bool,
}

/// Addresses that only one fake kernel's heap grows into. Tests run side by side in one process, and a heap
/// that met another would go on elsewhere, so that the same steps would place its runs differently.
struct Territory(usize);

static TERRITORIES: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

impl Territory {
    const BYTES: usize = 32 << 30;
    /// So many end below the lowest address of a program's code.
    const COUNT: usize = 512;

    fn claim() -> Self {
        let mut taken = TERRITORIES.lock().unwrap();
        Self((0..Self::COUNT).find(|&index| taken.insert(index)).expect("tests unmap most of their heaps"))
    }

    /// It is just below a round address, so that a heap soon needs a second leaf of its page map.
    fn start(&self) -> usize {
        Zone::LOWEST_HIGH + (self.0 + 1) * Self::BYTES - 5 * HUGE_PAGE
    }
}

impl Drop for Territory {
    fn drop(&mut self) {
        TERRITORIES.lock().unwrap().remove(&self.0);
    }
}

#[derive(Default)]
pub struct State {
    pub refusals: Refusals,
    /// How much address space huge pages have been asked for in, in all.
    pub huge_bytes: usize,
    /// The ranges in which the kernel was asked to split one.
    pub splits: usize,
    pub collapses: usize,
    pub populated_bytes: usize,
    /// The clocks, which only tests move.
    pub now: Duration,
    pub process_time: Duration,
    pub fences_under_way: usize,
    /// How long a first touch is said to take.
    pub fault_time: Duration,
    /// A touch is said to get a small page, so one further into the same huge page faults as well.
    pub small_pages: bool,
    pub releases: usize,
    /// Runs once, as if other threads did so during the system call.
    pub before_next_release: Option<Box<dyn FnOnce() + Send>>,
    /// With this, the contents of blocks are only noted, and resident pages are counted.
    pub memory: Option<FakeMemory>,
    /// What is resident outside the heap.
    pub foreign_bytes: usize,
    territory: Option<Territory>,
    /// From start to end, with neighbours merged.
    mappings: BTreeMap<usize, usize>,
}

impl State {
    pub fn mapped_bytes(&self) -> usize {
        self.mappings.iter().map(|(start, end)| end - start).sum()
    }

    fn holding(&self, start: usize, bytes: usize) -> Range<usize> {
        let found = self.mappings.range(..=start).next_back().filter(|&(_, &end)| start + bytes <= end);
        let (&from, &to) = found.expect("the range is the allocator's own");
        from..to
    }

    fn add(&mut self, start: usize, bytes: usize) {
        let end = self.mappings.remove(&(start + bytes)).unwrap_or(start + bytes);
        let before = self.mappings.range(..start).next_back().filter(|&(_, &end)| end == start);
        self.mappings.insert(before.map_or(start, |(&from, _)| from), end);
    }

    fn remove(&mut self, start: usize, bytes: usize) {
        let whole = self.holding(start, bytes);
        self.mappings.remove(&whole.start);
        let sides = [(whole.start, start), (start + bytes, whole.end)];
        self.mappings.extend(sides.into_iter().filter(|(from, to)| from < to));
    }
}

pub struct FakeOs(Mutex<State>, usize);

impl Default for FakeOs {
    fn default() -> Self {
        Self::with_page_size(page_size())
    }
}

/// The page sizes that a kernel may have, and that a fake one can have on this machine.
pub fn page_sizes() -> Vec<usize> {
    [4 << 10, 16 << 10, 64 << 10].into_iter().filter(|&size| size >= page_size()).collect()
}

impl FakeOs {
    pub fn with_page_size(bytes: usize) -> Self {
        Self(Mutex::default(), bytes)
    }

    /// The length that the kernel acts on. It refuses a range that does not start on a page, which is a fault
    /// of the allocator's.
    fn rounded(&self, start: usize, bytes: usize) -> usize {
        assert!(start.is_multiple_of(self.page_size()), "{start:#x} does not start a page");
        bytes.next_multiple_of(self.page_size())
    }

    pub fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn with_memory<T>(&self, work: impl FnOnce(&mut FakeMemory) -> T) -> Option<T> {
        self.state().memory.as_mut().map(work)
    }

    /// Unmaps everything, so that many test cases fit in one process.
    ///
    /// # Safety
    /// Nothing that was built on this kernel is used again.
    pub unsafe fn unmap_all(&self) {
        for (start, end) in std::mem::take(&mut self.state().mappings) {
            // SAFETY: as the caller promises.
            unsafe { Linux.unmap(start, end - start) };
        }
        self.state().territory = None;
    }
}

impl Os for FakeOs {
    fn page_size(&self) -> usize {
        self.1
    }

    fn map(&self, hint: usize, bytes: usize, align: usize, commit: Commit) -> Option<usize> {
        let (bytes, align) = (self.rounded(0, bytes), align.max(self.page_size()));
        let mut state = self.state();
        if state.refusals.map_beyond.is_some_and(|most| state.mapped_bytes() + bytes > most) {
            return None;
        }
        let hint = match state.territory {
            _ if hint == 0 || state.refusals.hint => 0,
            Some(_) => hint,
            None => state.territory.insert(Territory::claim()).start(),
        };
        Linux.map(hint, bytes, align, commit).inspect(|&start| state.add(start, bytes))
    }

    unsafe fn unmap(&self, start: usize, bytes: usize) -> bool {
        let mut state = self.state();
        if state.refusals.unmap {
            return false;
        }
        let bytes = self.rounded(start, bytes);
        state.remove(start, bytes);
        if let Some(memory) = &mut state.memory {
            memory.unmap(start..start + bytes);
        }
        // SAFETY: as the caller promises.
        unsafe { Linux.unmap(start, bytes) }
    }

    unsafe fn drop_pages(&self, pages: Range<usize>, advice: Advice) -> bool {
        let (start, bytes) = (pages.start, self.rounded(pages.start, pages.len()));
        let meanwhile = self.state().before_next_release.take();
        if let Some(work) = meanwhile {
            work();
        }
        let mut state = self.state();
        state.holding(start, bytes);
        state.releases += 1;
        let Refusals { release, release_silently, .. } = state.refusals;
        if release || release_silently {
            return !release;
        }
        match &mut state.memory {
            Some(memory) if advice == Advice::DropLazily => {
                memory.make_lazy(start..start + bytes);
                return true;
            }
            Some(memory) => memory.release(start..start + bytes),
            None => {}
        }
        // SAFETY: as the caller promises.
        unsafe { Linux.drop_pages(start..start + bytes, advice) }
    }

    unsafe fn return_mapping(&self, start: usize, bytes: usize) -> bool {
        // SAFETY: as the caller promises.
        unsafe { self.unmap(start, bytes) }
    }

    fn collapse_huge(&self, start: usize, bytes: usize) {
        let mut state = self.state();
        state.holding(start, bytes);
        state.collapses += 1;
    }

    fn populate(&self, pages: Range<usize>) -> bool {
        self.with_memory(|memory| memory.fill(pages.clone(), Data::Zero));
        let mut state = self.state();
        state.holding(pages.start, pages.len());
        state.populated_bytes += pages.len();
        true
    }

    fn heeds_releases(&self) -> bool {
        !self.state().refusals.release_silently
    }

    unsafe fn lengthen(&self, mapping: Range<usize>, bytes: usize, align: usize) -> Option<usize> {
        let mapping = mapping.start..mapping.start + self.rounded(mapping.start, mapping.len());
        let (bytes, align) = (self.rounded(0, bytes), align.max(self.page_size()));
        let mut state = self.state();
        if state.refusals.map_beyond.is_some_and(|most| state.mapped_bytes() + bytes - mapping.len() > most) {
            return None;
        }
        // SAFETY: as the caller promises.
        let start = unsafe { Linux.lengthen(mapping.clone(), bytes, align) }?;
        state.remove(mapping.start, mapping.len());
        state.add(start, bytes);
        if let Some(memory) = state.memory.as_mut().filter(|_| start != mapping.start) {
            memory.relocate(mapping, start);
        }
        Some(start)
    }

    fn split_huge(&self, start: usize, bytes: usize) {
        let mut state = self.state();
        state.holding(start, bytes);
        state.splits += 1;
    }

    fn reset_advice(&self, start: usize, bytes: usize) {
        self.state().holding(start, bytes);
    }

    fn limits_address_space(&self) -> bool {
        self.state().refusals.map_beyond.is_some()
    }

    fn now(&self) -> Duration {
        self.state().now
    }

    fn process_time(&self) -> Duration {
        self.state().process_time
    }

    fn fences_under_way(&self) -> usize {
        self.state().fences_under_way
    }

    /// Only noted: real huge pages would make sparse tests slow.
    fn advise_huge(&self, start: usize, bytes: usize, huge: bool) {
        let mut state = self.state();
        state.holding(start, bytes);
        state.huge_bytes += if huge { bytes } else { 0 };
        if let Some(memory) = &mut state.memory {
            memory.advise_huge(start..start + bytes, huge);
        }
    }

    fn map_metadata(&self, bytes: usize, align: usize) -> Option<usize> {
        self.map(0, bytes, align, Commit::Lazy)
    }
}

/// Without a [`FakeMemory`] these are the real accesses, whose callers' promises carry over.
impl Access for FakeOs {
    fn word_holds(&self, address: usize, value: u32) -> Option<bool> {
        let word = self.with_memory(|memory| (memory.load(address & !7) >> (address % 8 * 8)) as u32);
        word.map_or_else(|| Linux.word_holds(address, value), |word| Some(word == value))
    }

    unsafe fn load(&self, address: usize) -> u64 {
        // SAFETY: as the caller promises.
        self.with_memory(|memory| memory.load(address)).unwrap_or_else(|| unsafe { Linux.load(address) })
    }

    unsafe fn store(&self, address: usize, value: u64) {
        if self.with_memory(|memory| memory.store(address..address + 8, |_, _| value)).is_none() {
            // SAFETY: as the caller promises.
            unsafe { Linux.store(address, value) };
        }
    }

    unsafe fn is_clear(&self, address: usize) -> bool {
        let summary = self.with_memory(|memory| memory.summary(address..address + SMALLEST_PAGE));
        // SAFETY: as the caller promises.
        summary.map_or_else(|| unsafe { Linux.is_clear(address) }, |data| data == Data::Zero)
    }

    unsafe fn clear(&self, range: Range<usize>) {
        if self.with_memory(|memory| memory.fill(range.clone(), Data::Zero)).is_none() {
            // SAFETY: as the caller promises.
            unsafe { Linux.clear(range) };
        }
    }

    unsafe fn copy(&self, from: usize, to: usize, bytes: usize) {
        if self.with_memory(|memory| memory.copy(from, to, bytes)).is_none() {
            // SAFETY: as the caller promises.
            unsafe { Linux.copy(from, to, bytes) };
        }
    }

    unsafe fn time_touch(&self, address: usize) -> Duration {
        self.with_memory(|memory| memory.fill(address..address + 8, Data::Zero));
        let state = self.state();
        state.holding(address, 1);
        if state.small_pages || address.is_multiple_of(HUGE_PAGE) { state.fault_time } else { Duration::ZERO }
    }

    unsafe fn touch_faults(&self, address: usize) -> bool {
        let was_resident = self.with_memory(|memory| memory.is_resident(address));
        // SAFETY: as the caller promises.
        unsafe { self.store(address, 0) };
        was_resident != Some(true)
    }
}

/// A page heap of its own, over a kernel of its own.
pub fn page_heap(backend: Backend) -> &'static PageHeap<FakeOs> {
    page_heap_with(backend, page_size())
}

/// The same, over a kernel whose pages have this size.
pub fn page_heap_with(backend: Backend, page_size: usize) -> &'static PageHeap<FakeOs> {
    let heap = super::leak(PageHeap::new(FakeOs::with_page_size(page_size), super::page_map()));
    heap.configure(backend, HugePages::WhileQuick, KEEP_TIME);
    heap
}

#[test]
fn heaps_that_wish_for_the_same_place_each_grow_without_a_gap() {
    let (kernels, step) = ([(); 4].map(|()| FakeOs::default()), 4 << 30);
    let map = |os: &FakeOs, hint| os.map(hint, step, HUGE_PAGE, Commit::Lazy).unwrap();
    let wish = Zone::High.pick_address(&Linux);
    let starts = kernels.each_ref().map(|os| map(os, wish));
    for (os, start) in kernels.iter().zip(starts) {
        (1..4).map(|count| start + count * step).for_each(|end| assert_eq!(map(os, end), end));
    }
    // SAFETY: nothing was built on them.
    kernels.iter().for_each(|os| unsafe { os.unmap_all() });
}
