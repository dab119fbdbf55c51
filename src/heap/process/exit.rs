//! What runs when the process exits, and what must be kept for that from the start.

use core::fmt::Write;

use crate::heap::instance::decided;
use crate::heap::observers::observers;
use crate::heap::stats;
use crate::settings::{Settings, StatsAtExit};
use crate::system::message::{Stderr, keep_stderr};

/// A program may close standard error before its first allocation, so this cannot wait for start-up.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        if Settings::preview().stats != StatsAtExit::Off {
            keep_stderr();
        }
    }
    at_load
};

#[used]
#[unsafe(link_section = ".fini_array.00100")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn at_exit() {
        _ = match decided().map_or(StatsAtExit::Off, |started| started.settings.stats) {
            StatsAtExit::Off => Ok(()),
            StatsAtExit::Totals => write!(Stderr::as_at_load(), "{}", stats::read()),
            StatsAtExit::Detailed => write!(Stderr::as_at_load(), "{}", stats::read_detailed()),
        };
        observers().for_each(|observer| observer.at_exit());
        crate::heap::upkeep_thread::stop_at_exit();
    }
    at_exit
};
