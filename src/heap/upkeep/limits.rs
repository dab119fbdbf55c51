//! Where the limits come from, how near the heap is to them, and what its growth sets off.
//!
//! The hard limit counts every page that is in use or resident, unless purging has returned it. The soft limit goes
//! by real use: it leaves out pages that the program holds and has not touched.

use super::tuning::{HEAP_PER_STEP, SMALLEST_STEP};
use crate::back::keeper::{Keeper, Limits};
use crate::back::page_heap::PageHeap;
use crate::heap::host::Host;
use crate::heap::tiers::Tiers;
use crate::metadata::pages::Pages;
use crate::system::relaxed::Relaxed;

/// The limits and their shares are written under the page heap's lock. The other fields are hints.
pub struct LimitWatch {
    /// A copy of the soft limit, and whether the program has chosen it.
    soft: Relaxed<Pages>,
    is_soft_chosen: Relaxed<bool>,
    /// The shares of the control group's limit that are the limits, in percent. Zero is no hard limit.
    soft_percent: Relaxed<u8>,
    hard_percent: Relaxed<u8>,
    /// The program has asked for the pressure.
    is_asked: Relaxed<bool>,
    /// The heap's pages that were untouched at the last tick, and at both of the last two. A new block may be about
    /// to be filled, so only the second figure counts.
    untouched_at_last_tick: Relaxed<Pages>,
    untouched: Relaxed<Pages>,
    /// The process's resident anonymous memory beyond the heap's, at the last tick.
    foreign: Relaxed<Pages>,
    /// The heap's size when it last moved by a step, and the other arena that then gave way.
    last_step: Relaxed<Pages>,
    last_shed: Relaxed<usize>,
}

impl LimitWatch {
    pub const fn new() -> Self {
        Self {
            soft: Relaxed::new(Limits::NONE),
            is_soft_chosen: Relaxed::new(false),
            soft_percent: Relaxed::new(0),
            hard_percent: Relaxed::new(0),
            is_asked: Relaxed::new(false),
            untouched_at_last_tick: Relaxed::new(Pages::ZERO),
            untouched: Relaxed::new(Pages::ZERO),
            foreign: Relaxed::new(Pages::ZERO),
            last_step: Relaxed::new(Pages::ZERO),
            last_shed: Relaxed::new(0),
        }
    }

    /// The share of the tighter limit that is in use, read without a lock. Free pages do not count, since the
    /// heap gives them up before it passes a limit.
    pub fn pressure(&self, pages: &PageHeap<impl Host>) -> f64 {
        self.is_asked.set_if_changed(true);
        let (held, hard_limit) = pages.held_and_hard_limit();
        let resident = (held + self.foreign.get()).saturating_sub(self.untouched.get());
        let share = |used: Pages, limit: Pages| match limit {
            Limits::NONE => 0.0,
            _ => used.0 as f64 / limit.max(Pages::ONE).0 as f64,
        };
        share(held, hard_limit).max(share(resident, self.soft.get()))
    }

    /// Whether [`Self::pressure`] should follow the resident size even while the heap is small or quiet.
    #[inline]
    pub fn is_watched(&self) -> bool {
        (self.is_asked.get() || self.is_soft_chosen.get()) && self.soft.get() != Limits::NONE
    }

    /// Whether the heap really uses more than its soft limit.
    pub(super) fn is_pressed(&self, pages: &PageHeap<impl Host>) -> bool {
        pages.net_size().saturating_sub(self.untouched.get()) > self.soft.get()
    }

    /// For a tick: compares the heap's size with the resident size, if that matters. Unless it `may_open_files`,
    /// only a heap above its limit or a program that asks for the pressure is worth it.
    pub(super) fn measure(&self, pages: &PageHeap<impl Host>, may_open_files: bool) {
        let size = pages.net_size();
        let matters =
            size > self.soft.get() || (self.is_watched() && (may_open_files || self.is_asked.get()));
        let resident = matters.then(|| pages.os().resident_bytes()).flatten().map_or(size, Pages::holding);
        // The heap may have moved while the file was read.
        let (least, most) = (size.min(pages.net_size()), size.max(pages.net_size()));
        let untouched = if matters { least.saturating_sub(resident) } else { Pages::ZERO };
        self.foreign.set(resident.saturating_sub(most));
        self.untouched.set(untouched.min(self.untouched_at_last_tick.replace(untouched)));
        pages.set_untouched(self.untouched.get());
    }

    /// Makes the caches give way if the heap has grown by a step, or past its soft limit. A heap that stays above
    /// its limit so keeps the use of its caches.
    #[inline(always)]
    pub(super) fn heed_size(&self, tiers: &Tiers<impl Host>) {
        let (size, last) = (tiers.pages.net_size(), self.last_step.get());
        let step = (last / HEAP_PER_STEP).max(SMALLEST_STEP);
        if size.0.abs_diff(last.0) >= step.0 || (last..size).contains(&self.soft.get()) {
            self.take_step(tiers, last, size);
        }
    }

    #[cold]
    fn take_step(&self, tiers: &Tiers<impl Host>, from: Pages, to: Pages) {
        // Before the work, so that other threads do not join in.
        self.last_step.set(to);
        if to < from {
            // What has gone may be the pages that were untouched.
            if self.untouched.get() > Pages::ZERO {
                self.untouched.set(self.untouched.get().saturating_sub(from - to));
                tiers.pages.set_untouched(self.untouched.get());
            }
        } else if self.is_pressed(tiers.pages) {
            tiers.empty_all();
        } else if let Some(other) = tiers.shed_stale(self.last_shed.get()) {
            self.last_shed.set(other.index());
        }
    }

    /// Sets the limits that are given, in bytes. They no longer follow the control group's.
    pub fn set(&self, pages: &PageHeap<impl Host>, soft: Option<usize>, hard: Option<usize>) {
        pages.with_keeper(|Keeper { limits, .. }| {
            if let Some(bytes) = soft {
                limits.soft = Pages::within(bytes);
                self.soft.set(limits.soft);
                self.is_soft_chosen.set(true);
            }
            if let Some(bytes) = hard {
                limits.hard = Pages::within(bytes);
                self.hard_percent.set(0);
            }
        });
    }

    /// Says which shares of the control group's limit the limits are, in percent.
    pub fn set_shares(&self, soft: u8, hard: Option<u8>) {
        self.soft_percent.set(soft);
        self.hard_percent.set(hard.unwrap_or(0));
    }

    /// Reads the control group's limit, if either limit is a share of it.
    pub fn follow_group(&self, pages: &PageHeap<impl Host>) {
        if self.is_soft_chosen.get() && self.hard_percent.get() == 0 {
            return;
        }
        pages.os().read_group_limit(|limit| {
            let share = |percent: u8| {
                limit.map_or(Limits::NONE, |bytes| Pages::within(bytes / 100 * usize::from(percent)))
            };
            pages.with_keeper(|Keeper { limits, .. }| {
                if !self.is_soft_chosen.get() {
                    limits.soft = share(self.soft_percent.get());
                    self.soft.set(limits.soft);
                }
                if self.hard_percent.get() != 0 {
                    limits.hard = share(self.hard_percent.get());
                }
            });
        });
    }
}
