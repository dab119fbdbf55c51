//! Upkeep: giving memory back as time passes, and as the heap nears its limits.
//!
//! Its ticks run at the end of allocations and frees that missed, so it needs no thread. The upkeep thread, or
//! a program that calls `upkeep()`, only runs them on time while the program is quiet. Callers hold no lock.

mod limits;
mod schedule;
pub(super) mod tuning;

use core::time::Duration;

use self::limits::LimitWatch;
use self::schedule::{Schedule, Ticker};
use self::tuning::{LARGE_HEAP, PURGE_PER_CALL, ROUND};
use super::host::Host;
use super::tiers::Tiers;
use crate::back::keeper::Urgency;
use crate::back::tuning::RELEASE_PER_CALL;
use crate::metadata::pages::Pages;
use crate::system::local::local;
use crate::system::lock::{Lock, RawLock};
use crate::system::relaxed::Relaxed;

/// What one run of upkeep did.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// From caches, towards the page heap.
    pub moved_bytes: usize,
    pub released_bytes: usize,
}

pub struct Upkeep<H: 'static> {
    pub tiers: Tiers<H>,
    pub limits: LimitWatch,
    /// When the next tick is due, in milliseconds. A copy from the schedule.
    next_tick: Relaxed<u64>,
    schedule: Lock<Schedule>,
}

fn millis(time: Duration) -> u64 {
    time.as_secs() * 1000 + u64::from(time.subsec_millis())
}

impl<H: Host> Upkeep<H> {
    pub const fn new(tiers: Tiers<H>) -> Self {
        let next_tick = Relaxed::new(u64::MAX);
        Self { tiers, limits: LimitWatch::new(), next_tick, schedule: Lock::new(Schedule::new()) }
    }

    /// Starts the clock. A program that ends within a round has next to no upkeep.
    pub fn start(&self, keep_time: Duration) {
        let mut schedule = self.schedule.lock();
        schedule.start(self.tiers.host().now(), keep_time);
        self.next_tick.set(millis(schedule.next_tick));
    }

    pub fn raw_lock(&self) -> &RawLock {
        self.schedule.raw()
    }

    /// Ends every allocation that missed.
    #[inline(always)]
    pub fn after_allocation(&self, bytes: usize) {
        self.limits.heed_size(&self.tiers);
        self.end_call(self.tiers.host().note_allocation(bytes), bytes);
    }

    /// Ends every free that missed.
    #[inline(always)]
    pub fn after_free(&self, bytes: usize) {
        self.end_call(self.tiers.host().note_free(), bytes);
    }

    #[inline(always)]
    fn end_call(&self, has_thread: bool, bytes: usize) {
        if !has_thread && millis(self.tiers.host().roughly_now()) >= self.next_tick.get() {
            self.tick(Ticker::Miss);
        }
        let Tiers { per_thread, middle, pages, .. } = self.tiers;
        if pages.has_surplus() || middle.has_due_hollows() || per_thread.has_unfinished_visit() {
            self.settle(RELEASE_PER_CALL + Pages::holding(bytes));
        }
    }

    /// For a timer: runs a tick if one is due, and releases all that is due after it.
    pub fn run(&self) -> Progress {
        let size = self.tiers.pages.backed();
        let moved_bytes = self.tick(Ticker::Timer);
        let purged_bytes = self.settle(Pages::MAX);
        self.trim_metadata_after_fall(size);
        let released_bytes = size.saturating_sub(self.tiers.pages.backed()).bytes() + purged_bytes;
        Progress { moved_bytes, released_bytes }
    }

    /// Runs a tick if one is due, and says how many bytes it moved down from caches.
    #[cold]
    #[inline(never)]
    fn tick(&self, ticker: Ticker) -> usize {
        let (tiers, host) = (&self.tiers, self.tiers.host());
        let Some(mut schedule) = self.schedule.try_lock() else { return 0 };
        let Some(habit) = schedule.tick(host.now(), ticker) else { return 0 };
        self.next_tick.set(millis(schedule.next_tick));
        // A program with one thread may have confined itself, and glibc's allocator opens no files.
        let may_open_files =
            ticker == Ticker::Timer || (host.may_have_threads() && tiers.pages.backed() >= LARGE_HEAP);
        self.limits.measure(tiers.pages, may_open_files);
        let (urgency, round, longest_period) = match self.limits.is_pressed(tiers.pages) {
            true => (Urgency::Pressing, ROUND / 2, ROUND / 2),
            false => (Urgency::Routine, ROUND, Duration::MAX),
        };
        let (in_round, mut moved_bytes) = (host.now().saturating_sub(schedule.round_began), 0);
        if in_round >= round / 2 && core::mem::take(&mut schedule.awaits_idle) {
            moved_bytes += tiers.empty_idle();
        }
        if in_round >= round {
            moved_bytes += tiers.begin_round();
            // Only now: after a long wait for a lock, busy caches would have no time to show that they are.
            schedule.round_began = host.now();
            schedule.awaits_idle = true;
            tiers.middle.review_hollows(urgency);
            tiers.pages.forgive_slow_faults();
            if may_open_files {
                self.limits.follow_group(tiers.pages);
            }
        }
        tiers.lower().for_each(|(_, pages)| pages.tick(longest_period, habit));
        drop(schedule);
        self.trim_metadata_after_fall(tiers.pages.backed());
        moved_bytes
    }

    /// Releases metadata if the heap has shrunk by a large heap's worth. It had this `size` a moment ago.
    fn trim_metadata_after_fall(&self, size: Pages) {
        let Some(mut schedule) = self.schedule.try_lock() else { return };
        schedule.largest = schedule.largest.max(size);
        if schedule.largest.saturating_sub(self.tiers.pages.backed()) >= LARGE_HEAP {
            schedule.largest = Pages::ZERO;
            self.tiers.pages.trim_metadata();
        }
    }

    /// Releases what the layers have noted as due, for about as long as `budget` pages take. They cannot do so
    /// themselves, since they hold locks. Says how many bytes were purged from inside spans.
    #[cold]
    #[inline(never)]
    pub fn settle(&self, budget: Pages) -> usize {
        let Tiers { per_thread, middle, pages, .. } = self.tiers;
        // A listener on libc's calls is allocating. The release that it hears of goes on afterwards.
        if local().is_in_libc.get() {
            return 0;
        }
        if per_thread.has_unfinished_visit() {
            per_thread.resume_visit(self.tiers.host().record(), budget == Pages::MAX);
        }
        let has_free_runs = pages.has_surplus();
        if has_free_runs && pages.is_falling() {
            middle.keep_nothing(self.tiers.own_arena());
        }
        for (middle, pages) in self.tiers.lower().filter(|(_, pages)| pages.has_surplus()) {
            pages.settle(budget, || middle.recall_supplies());
        }
        match budget {
            _ if !middle.has_due_hollows() => 0,
            Pages::MAX => middle.purge_due(Duration::MAX),
            _ if has_free_runs => 0,
            _ => middle.purge_due(PURGE_PER_CALL),
        }
    }

    /// Sets the limits that are given, in bytes, and gives back what they need.
    pub fn set_limits(&self, soft: Option<usize>, hard: Option<usize>) {
        self.limits.set(self.tiers.pages, soft, hard);
        if soft.is_some() && self.limits.is_pressed(self.tiers.pages) {
            self.tiers.empty_all();
            self.tiers.middle.purge_all();
        }
        self.settle(Pages::MAX);
    }

    /// Gives back all that is free, in every tier, and says how many bytes.
    pub fn release_everything(&self) -> usize {
        self.tiers.empty_all();
        let mut released = 0;
        for (middle, pages) in self.tiers.lower() {
            released += middle.purge_all() + pages.release(Urgency::Pressing).bytes();
            pages.with_keeper(|keeper| keeper.forget());
        }
        self.tiers.pages.trim_metadata();
        // The gaps that this leaves never close, so it is only for a process that is short of addresses.
        if self.tiers.host().limits_address_space() {
            self.tiers.pages.give_up_address_space();
        }
        released
    }
}
