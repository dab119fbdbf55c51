//! How the page heap gets address space, and gives it up when the kernel has no more.

use core::sync::atomic::{AtomicUsize, Ordering, fence};

use super::free_space::Cursor;
use super::request::{Obstacle, Request};
use super::shared::Shared;
use super::tuning::{LARGEST_GROWTH, OWN_MAPPING_FROM, STARVED_AFTER};
use crate::metadata::page_map::PAGES_PER_MAP_PAGE;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::span_notes::Arrival;
use crate::system::lock::{RawLock, WatchedLock};
use crate::system::lock_order::rank;
use crate::system::memory::{Commit, HUGE_PAGE, Os};

/// Where a heap asks to be. Both places are far from the kernel's own choices, so that the heap grows
/// upward without gaps and a block at its end can grow in place. The kernel may refuse the wish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    High,
    #[cfg(feature = "profiling")]
    Low,
}

impl Zone {
    /// High addresses start at this bit, so that both zones fit a kernel with 47 bits of addresses.
    const HIGH_BIT: u32 = 46;
    pub const LOWEST_HIGH: usize = 1 << Self::HIGH_BIT;
    /// How far into its zone a heap may start.
    const SPREAD: usize = 1 << 43;

    #[cfg(feature = "profiling")]
    #[inline(always)]
    pub fn is_low(address: usize) -> bool {
        address & ((1 << crate::system::arch::ADDRESS_BITS) - Self::LOWEST_HIGH) == 0
    }

    /// An address in the zone. It inherits the randomness of the kernel's own choice.
    pub fn pick_address(self, os: &impl Os) -> usize {
        let base = match self {
            Self::High => 3 << (Self::HIGH_BIT - 1),
            #[cfg(feature = "profiling")]
            Self::Low => 3 << (Self::HIGH_BIT - 2),
        };
        let probe = os.map(0, os.page_size(), os.page_size(), Commit::Lazy);
        if let Some(probe) = probe {
            // SAFETY: mapped just now and never handed out.
            unsafe { os.unmap(probe, os.page_size()) };
        }
        // The count sets the places that one process picks far apart.
        static PICKED: AtomicUsize = AtomicUsize::new(0);
        let page = probe.unwrap_or(0) / os.page_size() + (PICKED.fetch_add(1, Ordering::Relaxed) << 7);
        base + page.wrapping_mul(0x9e37_79b1).wrapping_mul(HUGE_PAGE) % Self::SPREAD
    }
}

/// The heap's mappings. Its lock is held by whoever maps more, and comes before that of the accounting.
pub(super) struct AddressSpace {
    zone: Zone,
    /// Mappings alternate in this, so that the kernel does not merge them. A merge would shut page
    /// faults out of the whole heap, for long if the thread that grows it is then starved.
    next_commit: WatchedLock<Commit>,
}

rank!(Commit, AddressSpace);

impl AddressSpace {
    pub const fn new(zone: Zone) -> Self {
        Self { zone, next_commit: WatchedLock::new(Commit::Lazy) }
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.next_commit.raw()
    }

    pub fn wait_for_holder(&self) {
        drop(self.next_commit.lock());
    }

    /// Maps enough for a request that found no room.
    #[cold]
    #[inline(never)]
    pub fn make_room(&self, shared: &Shared<impl Os>, request: Request) -> Result<(), Obstacle> {
        let mut commit = self.next_commit.lock_unless_stalled(STARVED_AFTER).ok_or(Obstacle::Starved)?;
        let locked = shared.lock_unless_starved().ok_or(Obstacle::Starved)?;
        // Another thread may have mapped enough while this one waited.
        let (has_room, end) =
            (locked.space.placement.choose(request).is_some(), locked.space.placement.end());
        drop(locked);
        (has_room || self.extend(shared, &mut commit, end, request.padded()))
            .then_some(())
            .ok_or(Obstacle::Refused)
    }

    /// Maps more pages if the heap ends at `page`.
    pub fn extend_at(&self, shared: &Shared<impl Os>, page: PageId, needed: Pages) -> bool {
        let ends_there =
            || shared.lock_unless_starved().is_some_and(|locked| locked.space.placement.end() == page);
        let commit = self.next_commit.lock_unless_stalled(STARVED_AFTER).filter(|_| ends_there());
        commit.is_some_and(|mut commit| self.extend(shared, &mut commit, page, needed))
    }

    /// Maps at least `needed` pages at the heap's `end`, in steps that grow with the heap and shrink when
    /// refused. All of a step becomes resident in a program that locks its memory, so the first are small.
    fn extend(&self, shared: &Shared<impl Os>, commit: &mut Commit, end: PageId, needed: Pages) -> bool {
        let (os, needed) = (&shared.os, needed.round_up(Pages::HUGE));
        if needed > Pages::MAX {
            return false;
        }
        let mut step =
            (shared.lock_unless_starved().map_or(Pages::ZERO, |locked| locked.mapped - locked.apart) / 4)
                .min(LARGEST_GROWTH);
        let hint = if end == PageId(0) { self.zone.pick_address(os) } else { end.address() };
        loop {
            let pages = step.max(needed).round_up(Pages::HUGE);
            // The kernel must be able to refuse an absurd block here too.
            let wanted = if needed >= OWN_MAPPING_FROM { Commit::Checked } else { *commit };
            if let Some(start) = os.map(hint, pages.bytes(), HUGE_PAGE, wanted) {
                let range = PageRange { start: PageId::containing(start), pages };
                if pages > Pages::HUGE {
                    os.let_parts_rejoin(range.end().address(), wanted);
                }
                if shared.map.cover(os, range) && adopt(shared, range) {
                    *commit = if wanted == Commit::Lazy { Commit::Checked } else { Commit::Lazy };
                    return true;
                }
                // SAFETY: mapped just now and never handed out.
                unsafe { os.unmap(start, pages.bytes()) };
            }
            if pages == needed {
                return false;
            }
            step = step.min(pages) / 4;
        }
    }

    /// Releases the parts of the page map that describe only unbacked parts of long free runs.
    pub fn trim_page_map(&self, shared: &Shared<impl Os>) {
        // With this held, no thread takes a withheld run for a lack of address space.
        let Some(_growth) = self.next_commit.try_lock() else { return };
        let mut cursor = Cursor::START;
        while let Ok(mut locked) = shared.lock_with_records() {
            let bits = locked.space.bits();
            let longest_unbacked = |run: PageRange| {
                let (addresses, mut from) = (run.addresses(), run.start);
                let gaps = bits.stretches(addresses.clone()).chain(Some(addresses.end..addresses.end)).map(
                    |backed| {
                        let start = core::mem::replace(&mut from, PageId::containing(backed.end));
                        PageRange::between(start, PageId::containing(backed.start))
                    },
                );
                // A shorter part has no page of the map to itself.
                gaps.max_by_key(|gap| gap.pages).filter(|gap| gap.pages >= PAGES_PER_MAP_PAGE * 4)
            };
            let Some(run) = locked.space.take_from_long_runs(&mut cursor, longest_unbacked) else { break };
            drop(locked);
            // SAFETY: the run is withheld, and is not backed.
            unsafe {
                shared.map.release_interior(&shared.os, run.span.range());
                shared.hand_in(run.span, Arrival::Returned);
            }
        }
    }
}

fn mark_as_guest(shared: &Shared<impl Os>, range: PageRange, is_guest: bool) {
    for notes in range.huge_pages().filter_map(|page| shared.map.huge_page(page.start)) {
        notes.is_guest.set(is_guest);
    }
    // The other heap has its own lock. If it finds a free run here, it must find these marks.
    fence(Ordering::Release);
}

/// Makes a new mapping the end of the heap.
fn adopt(shared: &Shared<impl Os>, range: PageRange) -> bool {
    shared.os.advise_huge(range.start.address(), range.pages.bytes(), false);
    let mut locked = loop {
        match shared.lock_with_records() {
            Ok(locked) => break locked,
            Err(Obstacle::Starved) => drop(shared.lock()),
            Err(_) => return false,
        }
    };
    locked.mapped += range.pages;
    if shared.is_guest() {
        mark_as_guest(shared, range, true);
    }
    locked.space.placement.set_end(range.end());
    let span = locked.space.records.create(range);
    // SAFETY: the span and its pages are new.
    unsafe { locked.receive(span, Arrival::Returned) };
    true
}

/// Gives up the address space of all free huge pages, so that it can be had again in one piece.
/// The caller holds no lock.
#[cold]
pub(super) fn unmap_free(shared: &Shared<impl Os>) {
    let mut cursor = Cursor::START;
    while let Some(mut locked) = shared.lock_with_reserve()
        && let Some(run) = locked.space.take_from_long_runs(&mut cursor, |run| Some(run.huge_interior()))
    {
        let (range, bits) = (run.span.range(), locked.space.bits());
        // Before the pages go, since another heap may be given them at once.
        bits.clear(range.addresses());
        mark_as_guest(shared, range, false);
        drop(locked);
        // SAFETY: the pages are free and withheld, and the record is this thread's.
        unsafe {
            shared.map.release_interior(&shared.os, range);
            let is_gone = shared.os.return_mapping(range.start.address(), range.pages.bytes());
            let mut locked = shared.lock();
            if is_gone {
                locked.mapped -= range.pages;
                locked.space.retreat(range);
            } else {
                mark_as_guest(shared, range, shared.is_guest());
                bits.set(range.addresses());
            }
            locked.receive(run.span, if is_gone { Arrival::Spare } else { Arrival::Refused });
        }
    }
}
