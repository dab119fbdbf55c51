//! The steps of upkeep that span the caches of all layers. Each says how many bytes it moved down.

use crate::heap::instance::{MIDDLE, PER_CPU, PER_THREAD};
use crate::heap::threads;
use crate::metadata::arena_id::ArenaId;
use crate::system::local::local;
use crate::system::relaxed::Relaxed;

/// Makes the next use of every cache miss, and ends a period of the rule in every arena.
pub fn begin_round() -> usize {
    // The leases come first, so that the miss which renews a cache counts for this round.
    let bytes = MIDDLE.begin_round();
    PER_CPU.suspend_all();
    PER_THREAD.suspend_all();
    bytes
}

/// Empties the caches and the arenas that have not been used since the round began.
pub fn empty_idle() -> usize {
    PER_CPU.empty_suspended(&local().seat)
        + PER_THREAD.empty_suspended(threads::record())
        + MIDDLE.retire_idle()
}

/// Sends what every cache holds down to the page heap. This interrupts busy CPUs.
pub fn empty_all() -> usize {
    #[cfg(feature = "profiling")]
    crate::heap::instance::SAMPLED.recall_supply(ArenaId::RESERVED);
    PER_CPU.empty_all(&local().seat) + PER_THREAD.empty_all(threads::record()) + MIDDLE.empty_all()
}

/// The arena that the calling thread used last.
pub fn own_arena() -> ArenaId {
    local().lease.get().parts().map_or(ArenaId::FIRST, |(arena, _)| ArenaId::wrapping(arena))
}

/// For a growing heap: what an earlier phase of the program left in caches should serve before more
/// new pages do. Beside the caller's arena it visits one other, so it is no slower on a larger machine.
pub fn shed_stale() {
    static LAST_VISITED: Relaxed<usize> = Relaxed::new(0);
    // SAFETY: the record is this thread's.
    threads::cache().inspect(|cache| unsafe { PER_THREAD.shed_stale(cache) });
    let own = own_arena();
    PER_CPU.shed_idle_classes(&local().seat, own);
    let others = || MIDDLE.arena_ids().filter(|&arena| arena != own);
    let other = others().find(|arena| arena.index() > LAST_VISITED.get()).or_else(|| others().next());
    MIDDLE.age(own);
    if let Some(other) = other {
        LAST_VISITED.set(other.index());
        PER_CPU.suspend(other);
        MIDDLE.age(other);
        MIDDLE.recall_supply(other);
    }
}
