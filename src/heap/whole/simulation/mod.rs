//! Programs on the whole heap, held against the bounds that docs/memory.md states. The figures are the fake kernel's
//! own count of resident pages.

#![cfg_attr(any(feature = "page-32k", feature = "page-256k"), allow(dead_code, reason = "fewer cases run"))]

mod generated;
mod process;

// Their figures are for pages of up to 8 KiB.
#[cfg(not(any(feature = "page-32k", feature = "page-256k")))]
mod limits;
#[cfg(not(any(feature = "page-32k", feature = "page-256k")))]
mod timing;
#[cfg(not(any(feature = "page-32k", feature = "page-256k")))]
mod unwritten;

use self::process::Setup;
use crate::settings::Backend;
use crate::testing::fake_os::page_sizes;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Every mix of mode, back end, page size and timer comes up within 48 numbers.
fn setup(number: usize) -> Setup {
    let page_sizes = page_sizes();
    Setup {
        has_upkeep_thread: number.is_multiple_of(2),
        page_size: page_sizes[number % 3 % page_sizes.len()],
        roams_over: [None, Some(1), Some(4), Some(64)][number / 2 % 4],
        backend: [Backend::Legacy, Backend::HugePage][number / 8 % 2],
    }
}

/// Both modes, both back ends and every page size, on one CPU.
fn setups(has_upkeep_thread: bool) -> impl Iterator<Item = Setup> {
    [0, 2, 8, 9, 16, 27].into_iter().map(move |number| Setup { has_upkeep_thread, ..setup(number) })
}

/// What docs/memory.md allows one kind of block to hold unwritten, in one arena.
fn most_unwritten(block: usize) -> usize {
    16 * MIB + block
}
