//! Each CPU's counts of misses and steals.
//!
//! A slab keeps the counts, and passes from CPU to CPU. So each reading credits what a slab has counted
//! since the last one to the CPU that holds it now, and no CPU's total ever falls.

use core::sync::atomic::{AtomicU64, Ordering};

use super::CpuStats;
use crate::metadata::arena_id::ArenaId;
use crate::system::cpus::MOST_CPUS;

/// Misses, then steals.
type Counts = [AtomicU64; 2];

/// What has been credited so far: of each arena's counts, and to each CPU.
static OF_ARENA: [Counts; ArenaId::COUNT] = [const { [const { AtomicU64::new(0) }; 2] }; ArenaId::COUNT];
static TO_CPU: [Counts; MOST_CPUS] = [const { [const { AtomicU64::new(0) }; 2] }; MOST_CPUS];

/// Replaces the arena's counts in `row` with those of its CPU.
pub fn credit(arena: ArenaId, row: &mut CpuStats) {
    let Some(totals) = TO_CPU.get(row.cpu) else { return };
    let counts = [&mut row.misses, &mut row.steals];
    for ((count, credited), total) in counts.into_iter().zip(&OF_ARENA[arena.index()]).zip(totals) {
        let new = count.saturating_sub(credited.fetch_max(*count, Ordering::Relaxed));
        *count = total.fetch_add(new, Ordering::Relaxed) + new;
    }
}
