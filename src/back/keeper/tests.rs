//! The keeper alone, on a clock that the test moves.

use super::*;

const MIB: Pages = Pages::within(1 << 20);
const KEEP_TIME: Duration = Duration::from_secs(30);

/// A heap in which every free page serves any request, or in which none does.
struct Heap {
    keeper: Keeper,
    totals: Totals,
    now: Duration,
    reuses: bool,
}

impl Heap {
    fn new(reuses: bool) -> Self {
        let mut keeper = Keeper::new();
        keeper.start(Duration::ZERO, KEEP_TIME);
        keeper.habit = Habit::RunsUpkeep;
        Self { keeper, totals: Totals::default(), now: Duration::ZERO, reuses }
    }

    /// Moves the use to `mib`, releases what the keeper says, and gives the heap's size in MiB.
    fn uses(&mut self, mib: usize) -> usize {
        let Totals { in_use, free, .. } = self.totals;
        let (more, fewer) = ((MIB * mib).saturating_sub(in_use), in_use.saturating_sub(MIB * mib));
        let reused = if self.reuses { more.min(free) } else { Pages::ZERO };
        self.keeper.note_fetched(more - reused);
        (self.totals.in_use, self.totals.free) = (MIB * mib, free + fewer - reused);
        self.keeper.review(self.totals);
        while let Some(Surplus::Release(pages, _)) = self.keeper.surplus(self.totals) {
            self.keeper.note_returned(pages, self.totals);
            self.totals.free -= pages;
            self.keeper.review(self.totals);
        }
        (self.totals.in_use + self.totals.free).0 / MIB.0
    }

    fn waits(&mut self, seconds: u64) -> usize {
        self.now += Duration::from_secs(seconds);
        self.keeper.tick(self.now, Duration::MAX, self.totals);
        self.uses(self.totals.in_use.0 / MIB.0)
    }
}

#[test]
fn a_first_spike_goes_and_a_second_stays_for_the_keep_time() {
    let mut heap = Heap::new(true);
    assert_eq!([100, 0, 100, 0].map(|mib| heap.uses(mib)), [100, 0, 100, 100]);
    assert_eq!([14, 15, 1, 15].map(|seconds| heap.waits(seconds)), [100, 100, 8, 0]);
}

#[test]
fn with_a_timer_free_pages_go_only_once_they_have_lain_through_a_tick() {
    let mut heap = Heap::new(true);
    heap.keeper.timed = true;
    assert_eq!(
        [heap.uses(100), heap.waits(1), heap.uses(0), heap.waits(1), heap.waits(1)],
        [100, 100, 100, 100, 0]
    );
}

#[test]
fn free_pages_that_serve_no_request_stop_at_the_bound() {
    let mut heap = Heap::new(false);
    let largest = [100, 60].repeat(50).into_iter().map(|mib| heap.uses(mib)).max();
    assert_eq!(largest, Some(158));
}

#[test]
fn one_change_of_phase_stays_close_to_the_peak_use() {
    let mut heap = Heap::new(true);
    assert_eq!([100, 0, 100, 50].map(|mib| heap.uses(mib)), [100, 0, 100, 100]);
    heap.reuses = false;
    assert!((51..=100).all(|mib| heap.uses(mib) <= 128));
}

#[test]
fn pages_in_supplies_do_not_raise_the_bound() {
    let mut heap = Heap::new(true);
    heap.totals.supplied = MIB * 20;
    heap.uses(120);
    assert_eq!(heap.keeper.bound(), MIB * 158);
}

#[test]
fn a_reserve_gives_the_timer_nothing_to_wait_for() {
    for spares_huge_pages in [false, true] {
        let mut heap = Heap::new(true);
        (heap.keeper.timed, heap.keeper.spares_huge_pages) = (true, spares_huge_pages);
        heap.keeper.reserved = MIB * 200;
        assert_eq!([heap.uses(100), heap.uses(0), heap.waits(1), heap.waits(1)], [100; 4]);
        assert!(!heap.keeper.keeps_for_now(heap.totals));
    }
}

#[test]
fn a_reserve_stays_for_good_unless_the_hard_limit_needs_it() {
    let mut heap = Heap::new(true);
    heap.keeper.reserved = MIB * 50;
    assert_eq!([heap.uses(100), heap.uses(0), heap.waits(1000)], [100, 50, 50]);
    heap.keeper.limits.hard = MIB * 20;
    assert_eq!(heap.uses(0), 20);
}
