//! Saying, once, that a limit has no effect here.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::settings::variables::sets_a_limit;

pub fn warn_of_no_effect() {
    static WARNED: AtomicBool = AtomicBool::new(false);
    if !WARNED.swap(true, Ordering::Relaxed) {
        _ = writeln!(
            std::io::stderr(),
            "rseq-alloc: memory limits have no effect and the statistics are zero: this build forwards to \
             the system allocator, because {}",
            super::REASON
        );
    }
}

/// Warns if one of these, each a `NAME=value`, sets a limit.
pub fn check<'a>(mut entries: impl Iterator<Item = &'a str>) {
    if entries.any(|entry| entry.split_once('=').is_some_and(|(name, value)| sets_a_limit(name, value))) {
        warn_of_no_effect();
    }
}

crate::__at_load_if_forwarding! {
    for limit in ["SOFT_LIMIT", "SOFT_LIMIT_BYTES", "HARD_LIMIT", "HARD_LIMIT_BYTES"] {
        let name = format!("RSEQ_ALLOC_{limit}");
        if std::env::var(&name).is_ok_and(|value| sets_a_limit(&name, &value)) {
            warn_of_no_effect();
        }
    }
}
