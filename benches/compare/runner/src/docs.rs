//! What `--docs` measures: the figures that the documentation shows, in about half an hour.

use catalog::Group::{
    ApplicationPeaks, Applications, CPatterns, Footprint, Heaps, Patterns, Preloaded, Random, Recurring,
    StartUp, Stores, Stranded,
};

use crate::allocators::{Allocator, DEFAULT, HUGEPAGE, PER_THREAD};
use crate::cases::{self, Case};

pub const ALLOCATORS: [&str; 4] = ["peers", DEFAULT, PER_THREAD, HUGEPAGE];

const RANDOM_PROGRAMS: u64 = 300;

pub fn cases() -> Vec<&'static Case> {
    let is_shown = |case: &&Case| match case.group {
        Random => case.seed().is_some_and(|(_, seed)| seed < RANDOM_PROGRAMS),
        Applications | ApplicationPeaks | Patterns | CPatterns | StartUp | Preloaded | Heaps => true,
        Footprint | Recurring | Stores | Stranded => true,
        _ => false,
    };
    cases::all().filter(is_shown).collect()
}

/// A variant of ours runs only where the documentation compares it.
pub fn shows(allocator: &Allocator, case: &Case) -> bool {
    match allocator.name {
        PER_THREAD => case.group == Applications,
        HUGEPAGE => case.group == Heaps,
        _ => case.group != Heaps || !allocator.is_peer(),
    }
}

/// The rounds of a timed case. The applications get most, since they are compared most finely.
pub fn rounds(case: &Case) -> usize {
    match case.group {
        Applications => 6,
        Heaps => 2,
        _ => 3,
    }
}
