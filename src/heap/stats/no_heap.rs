//! The figures of a build that forwards to the system allocator, whose own heap holds nothing.

use super::{DetailedStats, LockStats, SettingsInForce, Stats};
use crate::heap::REASON;
use crate::heap::instance::Mode;

pub fn read() -> Stats {
    Stats {
        mode: Mode::System,
        mode_reason: REASON,
        in_use_bytes: 0,
        per_cpu_cache_bytes: 0,
        thread_cache_bytes: 0,
        transfer_cache_bytes: 0,
        central_cache_bytes: 0,
        free_bytes: 0,
        returned_bytes: 0,
        mapped_bytes: 0,
        stranded_returned_bytes: 0,
        lent_bytes: 0,
        metadata_bytes: 0,
        threads: 0,
        upkeep_thread_running: false,
        huge_pages_requested: false,
        hard_limit_refusals: 0,
        rseq_aborts: 0,
        arenas: 0,
        lease_moves: 0,
        fences: 0,
        transfer_locks: LockStats::default(),
        central_locks: LockStats::default(),
        page_heap_locks: LockStats::default(),
        settings: SettingsInForce {
            backend: "system",
            page_bytes: 0,
            upkeep: false,
            huge_pages: false,
            max_per_cpu_cache_bytes: None,
            max_total_thread_cache_bytes: 0,
            soft_limit_bytes: None,
            hard_limit_bytes: None,
            sample_bytes: None,
            guard_bytes: None,
        },
    }
}

pub fn read_detailed() -> DetailedStats {
    let (size_classes, cpus) = (Vec::new(), Vec::new());
    DetailedStats {
        summary: read(),
        anonymous_bytes: None,
        huge_page_bytes: None,
        size_classes,
        cpus,
        #[cfg(feature = "accounts")]
        accounts: Vec::new(),
        #[cfg(feature = "accounts")]
        other_accounts_bytes: 0,
    }
}
